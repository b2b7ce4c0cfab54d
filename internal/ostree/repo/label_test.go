package repo

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestLabelFromTheHostIsNoDamage(t *testing.T) {
	testkit.NeedRoot(t)
	r, err := Init(t.TempDir(), Bare)
	testkit.Check(t, err)
	txn, err := r.Begin(t.Context())
	testkit.Check(t, err)
	defer txn.Close()
	label := object.Xattr{Name: "security.selinux", Value: []byte("system_u:object_r:usr_t:s0\x00")}
	for _, xattrs := range []object.Xattrs{nil, {label}} {
		h := object.Header{Attrs: object.Attrs{Mode: 0o100644, Xattrs: xattrs}, Size: 4}
		sum, err := txn.WriteFile(t.Context(), h, strings.NewReader("data"))
		testkit.Check(t, err)
		name := sum.As(object.TypeFile)
		testkit.Check(t, unix.Setxattr(txn.stagedPath(name), label.Name, label.Value, 0))
		txn.labels = true
		testkit.Check(t, txn.CheckObject(t.Context(), name))
		if txn.labels = false; IsDamage(txn.CheckObject(t.Context(), name)) != (xattrs == nil) {
			t.Errorf("without SELinux, an added label must be damage, and only that")
		}
	}
}
