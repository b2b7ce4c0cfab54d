// Package admitted names the type that the store accepts, without the
// cryptography that it takes to make one.
package admitted

import (
	"errors"

	"github.com/sheaf/sheaf/internal/image/trust/internal/grant"
)

// Image is an image that has passed the trust check. Only trust.Gate makes one.
type Image = grant.Image

// ErrRefused is matched by every error with which the trust check turns an image away.
var ErrRefused = errors.New("refused")
