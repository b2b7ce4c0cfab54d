package image

import (
	"context"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// MismatchError says that bytes are not what their descriptor or diff_id promises.
type MismatchError struct {
	What      string
	Want, Got digest.Digest
	// The sizes are set if they differ, and Got then is not.
	WantSize, GotSize int64
}

func (e *MismatchError) Error() string {
	switch {
	case e.GotSize < e.WantSize:
		return fmt.Sprintf("%s %s is truncated: it has %d of %d bytes", e.What, Short(e.Want), e.GotSize, e.WantSize)
	case e.GotSize > e.WantSize:
		return fmt.Sprintf("%s %s is longer than its stated %d bytes", e.What, Short(e.Want), e.WantSize)
	}
	return fmt.Sprintf("%s %s does not match its content, which has the digest %s", e.What, Short(e.Want), Short(e.Got))
}

// VerifyBlob returns a reader that ends with a *MismatchError, not io.EOF,
// unless r has desc's digest and size.
func VerifyBlob(r io.Reader, desc v1.Descriptor) io.Reader {
	return &verifier{r: r, what: "blob", want: desc.Digest, size: desc.Size, digester: digest.SHA256.Digester()}
}

// VerifyTar returns a reader that ends with a *MismatchError, not io.EOF,
// unless r has the layer's diff_id.
func VerifyTar(r io.Reader, layer Layer) io.Reader {
	return &verifier{r: r, what: "diff_id", want: layer.DiffID, size: UnknownSize, digester: digest.SHA256.Digester()}
}

type verifier struct {
	r          io.Reader
	what       string
	want       digest.Digest
	size, read int64
	digester   digest.Digester
	err        error
}

func (v *verifier) Read(p []byte) (int, error) {
	if v.err != nil {
		return 0, v.err
	}
	n, err := v.r.Read(p)
	v.read += int64(n)
	_, _ = v.digester.Hash().Write(p[:n])
	switch {
	case v.size >= 0 && (v.read > v.size || (err == io.EOF && v.read < v.size)):
		n, err = 0, &MismatchError{What: v.what, Want: v.want, WantSize: v.size, GotSize: v.read}
	case err == io.EOF && v.digester.Digest() != v.want:
		n, err = 0, &MismatchError{What: v.what, Want: v.want, Got: v.digester.Digest()}
	}
	v.err = err
	return n, err
}

// VerifyFile reads the file at path, and fails unless it is the blob that desc describes.
func VerifyFile(ctx context.Context, path string, desc v1.Descriptor, task progress.Task) error {
	f, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(io.Discard, VerifyBlob(progress.Reader(ctx, task, f), desc))
	return err
}
