package cli

import (
	"errors"
	"strings"
)

// The packages below cli know nothing of flags and commands. They return errors
// that can be told apart, and each command's file says here what to do about them.

// hints each return the advice for an error, or "".
var hints []func(error) string

// hint gives advice with every error or message that wraps target.
func hint(target error, advice string) {
	hints = append(hints, func(err error) string {
		if errors.Is(err, target) {
			return advice
		}
		return ""
	})
}

// hintFor is hint for a type of error, whose fields the advice may use.
func hintFor[E error](advise func(E) string) {
	hints = append(hints, func(err error) string {
		if found, ok := errors.AsType[E](err); ok {
			return advise(found)
		}
		return ""
	})
}

// adviceFor returns the text that follows err's own in a message.
func adviceFor(err error) string {
	var text strings.Builder
	for _, advise := range hints {
		if advice := advise(err); advice != "" && !strings.Contains(text.String(), advice) {
			text.WriteString("; " + advice)
		}
	}
	return text.String()
}
