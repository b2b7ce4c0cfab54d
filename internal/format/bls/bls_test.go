package bls

import (
	"bytes"
	"debug/pe"
	"encoding/binary"
	"errors"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/testkit"
)

const sample = `# written by hand
title   Debian 13 (trixie)
version 13.1
sort-key debian
linux	/debian/vmlinuz
initrd /microcode.img
initrd /debian/initrd.img
options root=LABEL=root
options rw motd="hello there"
grub_users $grub_users
`

func TestParseAcceptsEveryLineEnding(t *testing.T) {
	want := &Entry{
		Title: "Debian 13 (trixie)", Version: "13.1", SortKey: "debian", Linux: "/debian/vmlinuz",
		Initrd: []string{"/microcode.img", "/debian/initrd.img"}, Options: `root=LABEL=root rw motd="hello there"`,
		Other: []Field{{"grub_users", "$grub_users"}}, Comments: []string{"written by hand"},
	}
	for _, text := range []string{sample, "\ufeff" + sample, strings.ReplaceAll(sample, "\n", "\r\n"), strings.TrimSpace(sample)} {
		got, err := Parse(strings.NewReader(text))
		testkit.Check(t, err)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v", text, got)
		}
	}
}

func TestParseRefusesMalformedEntries(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "no linux, efi or uki",
		"title x\noptions quiet\n":            "no linux, efi or uki",
		"linux /k\n\x00\x00\x00":              "line 2",
		"linux /k\noptions a\x00b":            "control character",
		"linux /k\noptions a=\"b":             "unclosed quote",
		"linux /k\noptions=quiet":             "is not a key",
		sample + strings.Repeat("#", MaxSize): "limit",
	} {
		_, err := Parse(strings.NewReader(text))
		testkit.WantError(t, err, want)
	}
}

func TestTextFromAnImageStaysOnItsLine(t *testing.T) {
	_, err := (&Entry{Linux: "/k", Title: "x\noptions init=/bin/sh"}).Marshal()
	testkit.WantError(t, err, "control character")
	rapid.Check(t, func(t *rapid.T) {
		title := Text(rapid.OneOf(rapid.String(), rapid.StringMatching(`[a\n\r$ ]*`)).Draw(t, "title"))
		data, err := (&Entry{Linux: "/k", Title: title}).Marshal()
		testkit.Check(t, err)
		got, err := Parse(bytes.NewReader(data))
		testkit.Check(t, err)
		if !reflect.DeepEqual(got, &Entry{Linux: "/k", Title: title}) || strings.Contains(title, "$") {
			t.Fatalf("%q reads back as %+v", title, got)
		}
	})
}

func TestJoinedArgumentsSplitAgain(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		args := rapid.SliceOf(rapid.Map(rapid.StringMatching(`[ab]{1,2}[ab= "é\n]{0,4}`), func(s string) Arg { return Arg(s) })).Draw(t, "args")
		line, err := Join(args...)
		if err != nil {
			return
		}
		if got, err := line.Args(); err != nil || !slices.Equal(got, args) {
			t.Fatalf("%q splits into %q, %v", line, got, err)
		}
	})
	_, err := Join(`a=" init=/bin/sh "`)
	testkit.WantError(t, err, "cannot be a kernel argument")
}

func TestRoots(t *testing.T) {
	short, long := strings.Repeat("ab", 32), strings.Repeat("cd", 64)
	roots, err := Cmdline(`rw x="composefs=1 y" composefs=?` + short + ` composefs.digest=v1-sha512-12:` + long + ` ostree=/ostree/boot.1/os/0f/0`).Roots()
	testkit.Check(t, err)
	var got []Arg
	for _, root := range roots {
		got = append(got, root.Arg())
	}
	if want := []Arg{Arg("composefs=?" + short), Arg("composefs=" + long), "ostree=/ostree/boot.1/os/0f/0"}; !slices.Equal(got, want) {
		t.Errorf("roots are %q", got)
	}
	for _, bad := range []string{"composefs", "composefs=" + short[2:], "composefs.digest=" + long, "composefs.digest=v1-sha256-12:" + long, "ostree="} {
		_, err := Cmdline(bad).Roots()
		testkit.WantError(t, err, "kernel argument")
	}
}

func TestMenuOrder(t *testing.T) {
	want := []File{
		{"z.conf", &Entry{SortKey: "a", Version: "10"}}, {"y.conf", &Entry{SortKey: "a", Version: "9"}},
		{"x.conf", &Entry{SortKey: "b", Version: "11"}}, {"os-10.conf", &Entry{}}, {"os-2.conf", &Entry{}},
	}
	got := slices.Clone(want)
	slices.Reverse(got)
	slices.SortFunc(got, Compare)
	if !slices.Equal(got, want) {
		t.Errorf("order is %v", got)
	}
}

var ascending = []string{"~", "", "1~rc1", "1", "1-a", "1-1", "1-1.1", "1^2", "1.a", "1.1", "1.02", "1.10", "1B", "1a", "2", "10"}

func TestVersionsAscend(t *testing.T) {
	for i, a := range ascending {
		for _, b := range ascending[i+1:] {
			if CompareVersions(a, b) >= 0 || CompareVersions(b, a) <= 0 || CompareVersions(a, a) != 0 {
				t.Errorf("%q is not older than %q", a, b)
			}
		}
	}
}

func TestSystemdAgreesOnVersions(t *testing.T) {
	testkit.NeedOptional(t, "systemd-analyze")
	for i := 1; i < len(ascending); i++ {
		var exit *exec.ExitError
		if err := exec.Command("systemd-analyze", "compare-versions", ascending[i-1], "lt", ascending[i]).Run(); errors.As(err, &exit) {
			t.Errorf("systemd does not put %q before %q", ascending[i-1], ascending[i])
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("efi /a.efi\noptions composefs.digest=?v1-sha256-12:" + strings.Repeat("0", 64)))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := Parse(bytes.NewReader(data))
		if err != nil {
			return
		}
		_, _ = e.Options.Roots()
		if CompareVersions(e.Title, e.Version) != -CompareVersions(e.Version, e.Title) {
			t.Fatalf("%q and %q have no order", e.Title, e.Version)
		}
		text, err := e.Marshal()
		if errors.Is(err, errTooLarge) {
			return
		}
		testkit.Check(t, err)
		if again, err := Parse(bytes.NewReader(text)); err != nil || !reflect.DeepEqual(e, again) {
			t.Fatalf("%+v reads back as %+v, %v", e, again, err)
		}
	})
}

func FuzzEmbeddedCmdline(f *testing.F) {
	const line = "quiet rw\n"
	headers := struct {
		pe.FileHeader
		pe.SectionHeader32
		_ [64]byte
	}{FileHeader: pe.FileHeader{Machine: pe.IMAGE_FILE_MACHINE_AMD64, NumberOfSections: 1}}
	headers.VirtualSize, headers.SizeOfRawData, headers.PointerToRawData = uint32(len(line)), uint32(len(line)), uint32(binary.Size(headers))
	copy(headers.Name[:], ".cmdline")
	program, err := binary.Append(nil, binary.LittleEndian, headers)
	testkit.Check(f, err)
	program = append(program, line...)
	if got, err := EmbeddedCmdline(bytes.NewReader(program)); got != "quiet rw" {
		f.Fatalf("the sample has %q, %v", got, err)
	}
	f.Add(program)
	f.Fuzz(func(t *testing.T, program []byte) {
		if line, err := EmbeddedCmdline(bytes.NewReader(program)); err == nil && (len(line) > MaxSize || !bytes.Contains(program, []byte(line))) {
			t.Fatalf("the command line is %q", line)
		}
	})
}

func FuzzCounter(f *testing.F) {
	f.Add("os-1+3.conf")
	f.Add("os+1-2+0-3.conf")
	f.Fuzz(func(t *testing.T, name string) {
		good, left := CutCounter(name)
		if left == Uncounted {
			return
		}
		stem := good[:len(good)-len(Suffix)]
		if again, same := CutCounter(FileName(stem, left)); again != stem+Suffix || same != left {
			t.Fatalf("%q has %d tries, and written again is %q with %d", name, left, again, same)
		}
	})
}
