package selinux

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/dlclark/regexp2/v2"
)

// backtrackLimit stops a pattern that would never finish. Real ones take microseconds.
const backtrackLimit = 20 * time.Second

// pattern is a Perl-compatible regular expression for a whole path.
type pattern struct {
	// Every match starts with prefix, and has inside after that. Testing these
	// first spares most patterns from being run, or even compiled.
	prefix, inside string
	// plain says that libselinux would see no special character in it.
	plain bool
	run   func(path string) (bool, error)
}

func parsePattern(source string) (*pattern, error) {
	p, text := &pattern{plain: isPlain(source)}, widen(source)
	whole := `(?s)\A(?:` + text + `)\z`
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err == nil {
		p.prefix, p.inside = literals(parsed)
		compile := sync.OnceValues(func() (*regexp.Regexp, error) { return regexp.Compile(whole) })
		p.run = func(path string) (bool, error) {
			compiled, err := compile()
			if err != nil {
				return false, fmt.Errorf("%w: %.200w", ErrMalformed, err)
			}
			return compiled.MatchString(path), nil
		}
		return p, nil
	}
	// Go's regexp has no lookarounds, which a policy may use. The text is first
	// compiled alone, so that a stray parenthesis cannot pair with ours.
	compiled, err := regexp2.Compile(text, regexp2.RE2)
	if err == nil {
		compiled, err = regexp2.Compile(whole, regexp2.RE2)
	}
	if err != nil {
		return nil, fmt.Errorf("%.200w", err)
	}
	compiled.MatchTimeout = backtrackLimit
	p.run = func(path string) (bool, error) {
		matches, err := compiled.MatchString(path)
		if err != nil {
			return false, fmt.Errorf("%w: pattern %.80q: %.200w", ErrMalformed, source, err)
		}
		return matches, nil
	}
	return p, nil
}

// match takes a path that has been widened.
func (p *pattern) match(path string) (bool, error) {
	if rest, ok := strings.CutPrefix(path, p.prefix); !ok || !strings.Contains(rest, p.inside) {
		return false, nil
	}
	return p.run(path)
}

// literals finds the text that every match starts with, and the longest that
// every match has after it.
func literals(parsed *syntax.Regexp) (prefix, inside string) {
	parts := []*syntax.Regexp{parsed}
	if parsed.Op == syntax.OpConcat {
		parts = parsed.Sub
	}
	for i, part := range parts {
		if part.Op != syntax.OpLiteral || part.Flags&syntax.FoldCase != 0 {
			continue
		}
		if text := string(part.Rune); i == 0 {
			prefix = text
		} else if len(text) > len(inside) {
			inside = text
		}
	}
	return prefix, inside
}

func isPlain(source string) bool {
	for i := 0; i < len(source); i++ {
		if source[i] == '\\' {
			i++
		} else if strings.IndexByte(".^$?*+|[({", source[i]) >= 0 {
			return false
		}
	}
	return true
}

// widen makes a character of each byte. A policy matches bytes, and Go's
// patterns match UTF-8.
func widen(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return s
	}
	runes := make([]rune, len(s))
	for i := range len(s) {
		runes[i] = rune(s[i])
	}
	return string(runes)
}
