// Package grant makes admitted images. Go lets only package trust and the
// packages below it import this one.
package grant

import "github.com/sheaf/sheaf/internal/image"

// Image is an image that has passed the trust check. The zero value holds none.
type Image struct{ checked *image.Image }

// New records that img, as it is now, has passed.
func New(img *image.Image) Image { return Image{new(*img)} }

// Image returns the image. Whoever opened it closes the original.
func (a Image) Image() *image.Image { return a.checked }

// From returns the same image with its bytes from elsewhere. That needs no new
// check, since bytes are always verified against the manifest that has passed.
func (a Image) From(src image.Source) Image {
	a = New(a.checked)
	a.checked.Source = src
	return a
}
