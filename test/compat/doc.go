// Package compat holds what each release wrote and printed, and tests that this
// version still opens all of it whole and prints every field that it did.
package compat
