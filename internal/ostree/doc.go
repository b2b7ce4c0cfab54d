// Package ostree has no code of its own. The packages below it read and write
// ostree repositories without libostree:
//
//	object       the objects, the summary and their checksums
//	keyfile      the format of a repository's config
//	gpg          signatures on commits and summaries
//	inode        attributes to and from real files
//	repo         a repository on disk: transactions, refs, prune and fsck
//	commit       trees and commits from directories, tars and images
//	query        descriptions of files, commits and the summary
//	checkout     a commit as a directory
//	staticdelta  static deltas, made and applied
//	pull         fetching from a remote
//	bootc        images as commits and back, as bootc has them
//
// The tests here hold them, together, against the real ostree and gpg.
package ostree
