// Package mirror tests `sheaf serve` and exact layers from outside: the built
// program, between real registries and real clients.
package mirror
