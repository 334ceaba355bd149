package source

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
)

func TestFileLines(t *testing.T) {
	d := newFolder(t)
	d.write(t, "a", "\xef\xbb\xbf{}\r\n\r\n \t\nnull\n[1]")
	c := open(t, d.Source(), bounded, "a").start()
	var got []string
	for _, m := range c.readAll() {
		got = append(got, fmt.Sprintf("%s line %d, %d-%d", m.Value, m.Line, m.Offset, m.Next))
	}
	if want := []string{"{} line 1, 0-7", "null line 4, 12-17", "[1] line 5, 17-20"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}

	d.append(t, "a", "\r\n[2]\n\n")
	c = open(t, d.Source(), bounded, "a").start(c.positions()...)
	rest := c.readAll()
	if wantValues(t, rest, "[2]"); rest[0].Line != 6 || c.lag() != 0 {
		t.Fatalf("line %d, lag %d", rest[0].Line, c.lag())
	}
}

func TestFileLiveWaitsForTheNewline(t *testing.T) {
	d := newFolder(t)
	long := strings.Repeat("x", 2*chunkBytes)
	d.write(t, "a", "1\n"+long)
	d.write(t, "b", "2\n")
	c := open(t, d.Source(), live, "a", "b").start()
	wantValues(t, c.read(2), "1", "2")
	d.append(t, "a", "y\n")
	wantValues(t, c.read(1), long+"y")
}

func TestFileBoundedFinishesALineBegunBeforeStart(t *testing.T) {
	d := newFolder(t)
	d.write(t, "a", "1\n2")
	c := open(t, d.Source(), bounded, "a").start()
	d.append(t, "a", "3\n4\n")
	wantValues(t, c.readAll(), "1", "23")
}

func TestFilesAreReadInTheListedOrder(t *testing.T) {
	d := newFolder(t, "a", "z")
	first := numbered(0, 3000, 650)
	publish(t, d, "z", first...)
	publish(t, d, "a", "last")
	wantValues(t, open(t, d.Source(), bounded, "z", d.path("a")).start().readAll(), append(first, "last")...)
}

func TestFileChangesAreRecognisedByContent(t *testing.T) {
	content := strings.Join(numbered(0, 2000, 100), "\n") + "\n"
	for name, changed := range map[string]string{
		"emptied":       "",
		"truncated":     content[:len(content)/2],
		"first line":    strings.Replace(content, `"n":0,`, `"n":9,`, 1) + "more\n",
		"last line":     strings.Replace(content, `"n":1999,`, `"n":9999,`, 1) + "more\n",
		"line inserted": strings.Replace(content, `{"n":1000,`, "1\n"+`{"n":1000,`, 1),
	} {
		t.Run(name, func(t *testing.T) {
			d := newFolder(t)
			d.write(t, "a", content)
			c := open(t, d.Source(), live, "a").start()
			c.read(2000)
			d.write(t, "a", changed)
			got, err := c.readToError()
			wantValues(t, got)
			wantLost(t, err, "replaced")
			wantLost(t, open(t, d.Source(), live, "a").tryStart(c.positions()...), "replaced")
		})
	}
}

func TestFileCopyIsTheSameFile(t *testing.T) {
	d := newFolder(t)
	d.write(t, "a", "1\n2\n")
	c := open(t, d.Source(), live, "a").start()
	c.read(2)
	stored := c.positions()
	d.write(t, "copy", "1\n2\n3\n")
	must(t, os.Rename(d.path("copy"), d.path("a")))
	wantValues(t, c.read(1), "3")

	elsewhere := newFolder(t)
	elsewhere.write(t, "a", "1\n2\n3\n")
	wantValues(t, open(t, elsewhere.Source(), bounded, "a").start(stored...).readAll(), "3")
}

func TestFileShrinksDuringABoundedRead(t *testing.T) {
	d := newFolder(t)
	d.write(t, "a", "1\n2\n")
	c := open(t, d.Source(), bounded, "a").start()
	d.write(t, "a", "1\n")
	_, err := c.readToError()
	wantLost(t, err, "truncated")
}

func TestFileMissing(t *testing.T) {
	d := newFolder(t, "b")
	wantError(t, open(t, d.Source(), bounded, "a").tryStart(), `has no file "a"`, d.path("a"))

	c := open(t, d.Source(), live, "a", "b").start()
	publish(t, d, "b", "1")
	wantValues(t, c.read(1), "1")
	c.awaitEvents("topic_missing")
	d.write(t, "a", "2\n")
	wantValues(t, c.read(1), "2")
	c.awaitEvents("topic_missing", "topic_found")
}

func TestFileThatCannotBeRead(t *testing.T) {
	d := newFolder(t)
	for _, content := range []string{"\xff\xfe{\x00}\x00", "\xfe\xff\x00{\x00}", "{\x00}\x00", "\x00{\x00}"} {
		d.write(t, "a", content)
		wantError(t, open(t, d.Source(), live, "a").tryStart(), "UTF-16", d.path("a"))
	}
	wantError(t, open(t, d.Source(), live, ".").tryStart(), "not a regular file")
}

func TestFileLineLimit(t *testing.T) {
	d := newFolder(t)
	longest := strings.Repeat("x", change.MaxMessageBytes)
	d.write(t, "a", longest+"\r\n"+longest+"yy\n"+longest+strings.Repeat("y", 5000)+"\n1\n")
	got := open(t, d.Source(), bounded, "a").start().readAll()
	wantValues(t, got, longest, longest+"y", longest+"y", "1")
	if got[3].Line != 4 || got[3].Offset != got[2].Next {
		t.Fatalf("the last line is number %d at %d, after %d", got[3].Line, got[3].Offset, got[2].Next)
	}
	skipped := change.Position{Partition: change.Partition{Topic: "a"}, Offset: got[2].Next, ResumeToken: got[2].ResumeToken}
	wantValues(t, open(t, d.Source(), bounded, "a").start(skipped).readAll(), "1")

	// A sparse line that no test could buffer, or even read to its end.
	d.write(t, "a", "1234\n")
	must(t, os.Truncate(d.path("a"), 1<<38))
	got, err := open(t, d.Source(), live, "a").start().readToError()
	wantValues(t, got, "1234")
	wantError(t, err, "offset 5", "16 MiB")
}

// FuzzFileLines compares the reader with a plain split, and resumes it after one message.
func FuzzFileLines(f *testing.F) {
	f.Add("\xef\xbb\xbf{}\r\n\n null\n1", uint8(1))
	f.Add(strings.Repeat("0123456789\n", 200), uint8(150))
	f.Fuzz(func(t *testing.T, content string, cut uint8) {
		if isUTF16([]byte(content)) {
			t.Skip()
		}
		var want []string
		for line := range strings.SplitSeq(strings.TrimPrefix(content, utf8BOM), "\n") {
			if strings.Trim(line, " \t\r") != "" {
				want = append(want, strings.TrimSuffix(line, "\r"))
			}
		}
		d := newFolder(t)
		d.write(t, "a", content)
		got := open(t, d.Source(), bounded, "a").start().readAll()
		if wantValues(t, got, want...); int(cut) >= len(got) {
			return
		}
		pos := change.Position{Partition: change.Partition{Topic: "a"}, Offset: got[cut].Next, ResumeToken: got[cut].ResumeToken}
		wantValues(t, open(t, d.Source(), bounded, "a").start(pos).readAll(), want[int(cut)+1:]...)
	})
}
