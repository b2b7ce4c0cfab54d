// Package design tests the rules that the source as a whole keeps: the public API,
// the order of imports, and what the packages below the command line may do.
package design
