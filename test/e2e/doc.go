// Package e2e boots real images under QEMU, with no guest network. Its tests
// need the build tag e2e and the corpus in $SHEAF_CORPUS; `make e2e` runs them.
package e2e
