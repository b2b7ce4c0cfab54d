// Package delta owns the artifact that turns one image into another: oci-delta's
// envelope, how it is made from two images, and how it becomes an image again.
// The payloads inside belong to codecs; see package codec.
package delta
