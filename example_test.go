package sheaf_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/testkit/example"
)

func ExampleOpenImage() {
	defer example.Releases()()

	img := example.Must(sheaf.OpenImage(context.Background(), "old.tar"))
	defer img.Close()
	fmt.Println(len(example.Must(img.Layers())), "layers")

	_, err := sheaf.OpenImage(context.Background(), "missing.tar")
	fmt.Println(errors.Is(err, sheaf.ErrNotFound))
	// Output:
	// 2 layers
	// true
}

func ExampleWriteImage() {
	defer example.Releases()()
	ctx := context.Background()

	img := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer img.Close()
	written := example.Must(sheaf.WriteImage(ctx, "oci:layout:stable", img))
	fmt.Println(written == example.Must(img.Digest()))
	// Output: true
}

func ExampleWithProgress() {
	defer example.Releases()()
	ctx := sheaf.WithProgress(context.Background(), func(e sheaf.Event) {
		if e.Type == "done" {
			fmt.Println(100*e.Bytes/e.Total, "%")
		}
	})

	img := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer img.Close()
	example.Must(sheaf.WriteImage(ctx, "copy.tar", img))
	// Output: 100 %
}
