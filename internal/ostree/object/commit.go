package object

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

// CommitType is the GVariant type of a commit object.
var CommitType = gvariant.MustType("(a{sv}aya(say)sstayay)")

// Metadata keys that ostree itself gives a meaning.
const (
	KeyVersion           = "version"
	KeyRefBinding        = "ostree.ref-binding"
	KeyCollectionBinding = "ostree.collection-binding"
	KeyBootable          = "ostree.bootable"
	KeyLinux             = "ostree.linux"
)

// Commit is a root directory with its history.
type Commit struct {
	Metadata      Metadata
	Parent        Checksum // zero for the first commit
	Subject, Body string
	Time          time.Time // kept to the second
	Root          Dir
}

// Encode serialises the commit.
func (c Commit) Encode() ([]byte, error) {
	if !gvariant.ValidString(c.Subject) || !gvariant.ValidString(c.Body) {
		return nil, errors.New("the subject and body of a commit must be UTF-8")
	}
	data := gvariant.Tuple(c.Metadata.Value(), c.Parent.Value(), gvariant.Array(fileEntryType),
		gvariant.String(c.Subject), gvariant.String(c.Body), TimeValue(c.Time),
		c.Root.Tree.Value(), c.Root.Meta.Value()).Data()
	if _, err := DecodeCommit(data); err != nil {
		return nil, fmt.Errorf("commit metadata: %w", err)
	}
	return data, nil
}

// DecodeCommit reads a commit object. It leaves out the list of related
// commits, which ostree always leaves empty.
func DecodeCommit(data []byte) (Commit, error) {
	v, err := gvariant.Decode(CommitType, data)
	if err != nil {
		return Commit{}, err
	}
	f := v.Fields()
	c := Commit{Metadata: MetadataOf(f[0]), Subject: f[3].Str(), Body: f[4].Str(), Time: TimeOf(f[5])}
	if c.Parent, err = OptionalChecksumOf(f[1]); err != nil {
		return Commit{}, fmt.Errorf("parent: %w", err)
	}
	if c.Root.Tree, err = ChecksumOf(f[6]); err == nil {
		c.Root.Meta, err = ChecksumOf(f[7])
	}
	if err != nil {
		return Commit{}, fmt.Errorf("root: %w", err)
	}
	return c, nil
}

// ContentChecksum is equal for commits that have the same tree.
func (c Commit) ContentChecksum() Checksum {
	return sha256.Sum256(slices.Concat(c.Root.Tree[:], c.Root.Meta[:]))
}

// TimeValue serialises a time as ostree does: big-endian seconds.
func TimeValue(t time.Time) gvariant.Value { return gvariant.Uint64(Swap64(uint64(t.Unix()))) }

// TimeOf is the reverse of TimeValue.
func TimeOf(v gvariant.Value) time.Time { return time.Unix(int64(Swap64(v.Uint())), 0).UTC() }

// Check refuses a dirtree, dirmeta, commit or detached metadata that is malformed.
func Check(t Type, data []byte) (err error) {
	switch t {
	case TypeDirTree:
		_, err = DecodeDirTree(data)
	case TypeDirMeta:
		_, err = DecodeDirMeta(data)
	case TypeCommit:
		_, err = DecodeCommit(data)
	case TypeCommitMeta:
		_, err = DecodeMetadata(data)
	default:
		err = fmt.Errorf("type %d is not a kind of metadata", t)
	}
	return err
}
