package bootctest

import (
	"fmt"
	"strings"

	"github.com/sheaf/sheaf/internal/testkit"
)

// SampleKernel is the version of the kernel in Sample, which is filler and does not boot.
const SampleKernel = "6.17.1-300.fc43.x86_64"

// sampleTypes is Sample's SELinux policy: the type of each path and all below it. The last match wins.
var sampleTypes = []struct{ path, name string }{
	{"etc", "etc_t"}, {"usr", "usr_t"}, {"usr/bin", "bin_t"}, {"usr/lib", "lib_t"},
	{"usr/lib/modules", "modules_object_t"}, {"var", "var_t"}, {"boot", "boot_t"},
}

func securityContext(selinuxType string) string { return "system_u:object_r:" + selinuxType + ":s0" }

// SampleLabel is the label that Sample's policy gives to a path with no leading slash.
func SampleLabel(path string) string {
	name := "default_t"
	for _, t := range sampleTypes {
		if strings.HasPrefix(path+"/", t.path+"/") {
			name = t.name
		}
	}
	return securityContext(name)
}

func samplePolicy() []testkit.Entry {
	rules := "/.*\t" + securityContext("default_t") + "\n"
	for _, t := range sampleTypes {
		rules += "/" + t.path + "(/.*)?\t" + securityContext(t.name) + "\n"
	}
	return []testkit.Entry{
		testkit.File("etc/selinux/config", "SELINUX=enforcing\nSELINUXTYPE=targeted\n"),
		testkit.File("etc/selinux/targeted/contexts/files/file_contexts", rules),
		testkit.File("etc/selinux/targeted/contexts/files/file_contexts.subs_dist", "/usr/etc /etc\n"),
		testkit.File("etc/selinux/targeted/policy/policy.33", "filler"),
	}
}

// Sample describes a small image in the shape of Fedora's, with the components
// base, kernel, data and app, and one derived layer. The data is that many small
// files. From one release to the next, only a byte of usr/bin/app changes, and
// with it the commit's layer. Change the description for any other update.
func Sample(release byte, files int) Image {
	const modules = "usr/lib/modules/" + SampleKernel
	base := append(samplePolicy(),
		testkit.Dir("boot"), testkit.Dir("sysroot"), testkit.Dir("var"), testkit.Dir("run"), testkit.Dir("tmp").Perm(0o1777),
		testkit.Symlink("ostree", "sysroot/ostree"), testkit.Symlink("bin", "usr/bin"),
		testkit.File("usr/lib/os-release", "ID=imitation\nNAME=Imitation\n"), testkit.Symlink("etc/os-release", "../usr/lib/os-release"),
		testkit.File("etc/hostname", ""), testkit.File("etc/machine-id", ""), testkit.File("etc/shadow", "root:*:::::::\n").Perm(0),
		testkit.File("usr/bin/ping", testkit.Noise(1, 9000)).Perm(0o755).Xattr("security.capability", testkit.NetRaw),
		testkit.File("usr/bin/sudo", testkit.Noise(2, 9000)).Perm(0o4111), testkit.Hardlink("usr/bin/sudoedit", "usr/bin/sudo"),
	)
	kernel := []testkit.Entry{
		testkit.File(modules+"/vmlinuz", testkit.Noise(3, 60_000)).Perm(0o755), testkit.File(modules+"/initramfs.img", testkit.Noise(4, 60_000)),
	}
	var data []testkit.Entry
	for i := range files {
		data = append(data, testkit.File(fmt.Sprintf("usr/share/data/%d/file-%d", i/10, i), testkit.Noise(uint64(100+i), 200+i%7*150)))
	}
	app := testkit.Noise(5, 200_000)
	app[len(app)/2] = release
	derived := testkit.Tar(
		testkit.Dir("etc"), testkit.File("etc/site.conf", "site = test\n"),
		testkit.Dir("usr"), testkit.Dir("usr/bin"), testkit.File("usr/bin/agent", testkit.Noise(6, 30_000)).Perm(0o755),
	)
	return Image{
		Image: testkit.Image{Layers: [][]byte{derived}}, Version: fmt.Sprintf("43.%d", release), Label: SampleLabel,
		Components: []Component{
			{"base", base}, {"kernel", kernel}, {"data", data}, {"app", []testkit.Entry{testkit.File("usr/bin/app", app).Perm(0o755)}},
		},
	}
}
