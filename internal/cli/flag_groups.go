package cli

import (
	"regexp"
	"strings"
)

// groupErrors are cobra's messages about flags that do not fit together, which
// have no types to tell them by. Each pattern captures the flags that matter.
var groupErrors = []struct {
	pattern             *regexp.Regexp
	before, join, after string
}{
	{regexp.MustCompile(`none of the others can be; \[(.*)\] were all set$`), "", "and", " exclude each other"},
	{regexp.MustCompile(`^if any flags in the group \[(.*)\] are set they must all be set`), "give ", "and", " together"},
	{regexp.MustCompile(`^at least one of the flags in the group \[(.*)\] is required$`), "give ", "or", ""},
}

// plainUsage says such a message in plain words, and returns any other as it is.
func plainUsage(message string) string {
	for _, e := range groupErrors {
		if m := e.pattern.FindStringSubmatch(message); m != nil {
			return e.before + "--" + strings.ReplaceAll(m[1], " ", " "+e.join+" --") + e.after
		}
	}
	return message
}
