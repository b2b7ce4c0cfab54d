package testkit

import (
	"strings"

	"golang.org/x/sys/unix"
)

// Policy is a small SELinux policy for an image. It labels /, /usr, /usr/bin, /etc,
// /etc/shadow, /var and /boot, nothing in /var/tmp, and the rest default_t. Each of
// more is a later rule: a pattern, a space and a type.
func Policy(more ...string) []Entry {
	var text strings.Builder
	for _, rule := range append([]string{
		"/.* default_t", "/ root_t", "/usr(/.*)? usr_t", "/usr/bin(/.*)? bin_t", "/etc(/.*)? etc_t", "/etc/shadow shadow_t", "/var(/.*)? var_t", "/boot(/.*)? boot_t",
	}, more...) {
		pattern, kind, _ := strings.Cut(rule, " ")
		text.WriteString(pattern + "\t" + Label(kind) + "\n")
	}
	return []Entry{
		File("etc/selinux/config", "SELINUX=enforcing\nSELINUXTYPE=test\n"), File("etc/selinux/test/policy/policy.33", "filler"),
		File("etc/selinux/test/contexts/files/file_contexts", text.String()+"/var/tmp/.*\t<<none>>\n"),
	}
}

// Label is the SELinux label of a file of some type.
func Label(kind string) string { return "system_u:object_r:" + kind + ":s0" }

// LabelType returns the type in the SELinux label of a file, or "".
func LabelType(path string) string {
	value := make([]byte, 256)
	n, err := unix.Lgetxattr(path, "security.selinux", value)
	if err != nil {
		return ""
	}
	return strings.Split(string(value[:n]), ":")[2]
}
