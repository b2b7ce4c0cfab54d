package guest

import "fmt"

// CodePrefix starts the line that reports a failed boot.
const CodePrefix = "SHEAF-INIT-"

// Code is a kind of failed boot. A number never changes its meaning.
type Code struct {
	Number  int
	Meaning string
	Hint    string
}

// The failures of any boot, and those of a VM. Numbers 2 to 9 mean what they
// mean in shed's initramfs, whose images sheaf also boots.
var (
	SetupFailed = Code{1, "cannot start",
		"boot through sheaf, with a kernel that has devtmpfs, proc, sysfs and tmpfs"}
	NoLower = Code{2, "the read-only disk did not appear",
		"attach the image as the second virtio disk, and use a kernel that has virtio_blk"}
	LowerMountFailed = Code{3, "cannot mount the read-only disk as EROFS",
		"the kernel lacks erofs or the disk's compression, or the disk is damaged: run `sheaf fsck`"}
	OverlayFailed = Code{4, "cannot mount the overlay",
		"the kernel lacks overlay, or the writable disk is full or damaged: `sheaf vm reset NAME` empties it"}
	NoUpper = Code{5, "the writable disk did not appear",
		"attach it as the first virtio disk, and use a kernel that has virtio_blk"}
	UpperUnknown = Code{6, "the writable disk is neither ext4 nor marked fresh",
		"it is damaged: `sheaf vm reset NAME` empties it"}
	FormatFailed = Code{7, "cannot format the writable disk",
		"install e2fsprogs in the image or on the host, then run `sheaf vm reset NAME`"}
	UpperMountFailed = Code{8, "cannot mount the writable disk as ext4",
		"run e2fsck on uppers/NAME/upper.ext4 in the store, or empty it with `sheaf vm reset NAME`"}
	SwitchFailed = Code{9, "cannot hand over to the image's init",
		"check that /sbin/init, or the program that init= names, can run on this machine"}
)

func (c Code) String() string { return fmt.Sprintf("%s%02d", CodePrefix, c.Number) }

// wrap makes cause a failure of this kind. No cause is no failure.
func (c Code) wrap(cause error) error {
	if cause == nil {
		return nil
	}
	return &Failure{Code: c, Cause: cause}
}

// Failure is why a boot stopped.
type Failure struct {
	Code  Code
	Cause error
}

func (f *Failure) Error() string { return fmt.Sprintf("%v: %s: %v", f.Code, f.Code.Meaning, f.Cause) }

func (f *Failure) Unwrap() error { return f.Cause }
