package chaos

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

const (
	usersTopic = "shop.public.users"
	// planted is in every email, and control in every name, to show that a search finds what is stored.
	planted = "planted-7f3a9c1e"
	control = "control-52be08d4"
)

func userRow(id int) string {
	return fmt.Sprintf(`{"id":%d,"email":"%s@%[1]d.example","name":"%[3]s"}`, id, planted, control)
}

// userEvent has the planted value in a header too.
func userEvent(id int, op, before, after string) brokertest.Record {
	const schema = `{"type":"struct","fields":[{"type":"struct","field":"after","fields":[` +
		`{"type":"int32","field":"id"},{"type":"string","field":"email"},{"type":"string","field":"name"}]}]}`
	return brokertest.Record{
		Key: fmt.Appendf(nil, `{"id":%d}`, id), Headers: []change.Header{{Name: "email", Value: []byte(planted)}},
		Value: fmt.Appendf(nil, `{"schema":%s,"payload":{"op":%q,"before":%s,"after":%s,"source":{"schema":"public","table":"users"}}}`, schema, op, before, after),
	}
}

// goodUsers leaves all but one of so many rows.
func goodUsers(rows int) (records []brokertest.Record) {
	for id := range rows {
		records = append(records, userEvent(id, "c", "null", userRow(id)))
	}
	return append(records, userEvent(1, "u", userRow(1), userRow(1)), userEvent(2, "d", userRow(2), "null"))
}

func badUsers() []brokertest.Record {
	whole := userEvent(3, "c", "null", userRow(3)).Value
	return []brokertest.Record{
		userEvent(3, "c", "null", strings.Replace(userRow(3), "3", `"three"`, 1)),
		userEvent(3, "c", "null", `{"id":"`+planted+`"}`),
		userEvent(3, "c", "null", `"`+planted+`"`),
		userEvent(3, planted, "null", userRow(3)),
		userEvent(3, "u", userRow(3), "null"),
		{Value: whole[:bytes.Index(whole, []byte(planted))+len(planted)]},
		{Value: []byte(`{"op":"c","after":` + userRow(3) + `}`)},
		{Key: []byte(planted), Value: []byte("\xff" + planted)},
	}
}

func usersHCL(onError, mirror string) string {
	return fmt.Sprintf(`compression = "none"
pipeline "users" {
  source   = "main"
  topics   = [%q]
  format   = "debezium"
  on_error = %q
  mirror {
    %s
  }
}`, usersTopic, onError, mirror)
}

const excludeEmail = `exclude = ["*.email"]`

// holds looks for a text as it is, and in base64 at each alignment.
func holds(content []byte, text string) bool {
	return bytes.Contains(content, []byte(text)) || slices.ContainsFunc([]int{0, 1, 2}, func(skip int) bool {
		return bytes.Contains(content, base64.StdEncoding.AppendEncode(nil, []byte(text[skip:skip+12])))
	})
}

// filesWith returns the files in the node's folder that hold a text.
func (n *node) filesWith(text string) (names []string) {
	n.t.Helper()
	dir := os.DirFS(filepath.Dir(n.config))
	err := fs.WalkDir(dir, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := fs.ReadFile(dir, name)
		if holds(content, text) {
			names = append(names, name)
		}
		return err
	})
	if err != nil {
		n.t.Fatal(err)
	}
	return names
}

// wantStored checks that a text is found both in the store and in its WAL.
func (n *node) wantStored(text string) {
	n.t.Helper()
	found := strings.Join(n.filesWith(text), " ")
	if !strings.Contains(found, "shard-0/store/") || !strings.Contains(found, "shard-0/wal/") {
		n.t.Fatalf("%q is found only in %q, so the search proves nothing", text, found)
	}
}

type count struct{ Count int }

// TestExcludedValueIsNowhere plants a value in good and bad events, and takes those through a halt, a skip,
// dead letters, a retry, a kill and a backup.
func TestExcludedValueIsNowhere(t *testing.T) {
	t.Parallel()
	broker := brokertest.Kafka(t, 1, usersTopic)
	broker.Publish(t, usersTopic, append(goodUsers(100), badUsers()...)...)
	n := newNode(t)
	configure := func(onError string) {
		hcl := "data_dir = \"data\"\nlog {\n  format = \"json\"\n  level = \"trace\"\n}\n" + broker.SourceHCL("main") + "\n" + usersHCL(onError, excludeEmail)
		if err := os.WriteFile(n.config, []byte(hcl), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var printed []byte
	run := func(status int, name string, args ...string) {
		t.Helper()
		stdout, stderr := n.exec(status, name, args...)
		printed = slices.Concat(printed, stdout, stderr)
	}

	configure("stop")
	run(1, "run", "--until-caught-up")
	run(0, "status")
	run(0, "skip", "users", "--topic", usersTopic, "--partition", "0", "--offset", "102")
	configure("dead_letter")
	d := n.start()
	if !<-d.killAfter(d.caughtUp, 0) {
		t.Fatalf("the daemon did not catch up:\n%s", &d.log)
	}
	printed = append(printed, d.log.Bytes()...)
	if found := n.filesWith(planted); found != nil {
		t.Errorf("after the kill, the value is in %q", found)
	}
	run(1, "dead-letters retry", "users", "--yes")
	run(0, "sql", "SELECT * FROM _dead_letters")
	run(0, "backup", filepath.Join(filepath.Dir(n.config), "backup"))

	wantExactly(n, "SELECT count(*) FROM users", []count{{99}})
	wantExactly(n, "SELECT count(*) FROM _dead_letters", []count{{len(badUsers())}})
	n.wantStored(control)
	if found := n.filesWith(planted); found != nil {
		t.Errorf("the value is in %q", found)
	}
	lastLine(t, parseLog(printed), "users", "halted")
	lastLine(t, parseLog(printed), "users", "dead_letter")
	for line := range bytes.Lines(printed) {
		if holds(line, planted) {
			t.Errorf("the value is in the line %s", line)
		}
	}
}

// TestCompactErasesWhatIsExcludedLater has enough rows for their rewriting to pass the records that the WAL always keeps.
func TestCompactErasesWhatIsExcludedLater(t *testing.T) {
	t.Parallel()
	const byEmail = `index "by_email" {
      table   = "users"
      columns = ["email"]
    }`
	broker := brokertest.Kafka(t, 1, usersTopic)
	broker.Publish(t, usersTopic, append(goodUsers(1500), badUsers()...)...)
	n := newNode(t, broker.SourceHCL("main"), usersHCL("dead_letter", byEmail))
	n.catchUp(0)
	n.wantStored(planted)
	before := n.query("SELECT id, name FROM users")

	n.configure(broker.SourceHCL("main"), usersHCL("dead_letter", excludeEmail))
	n.catchUp(0)
	n.exec(0, "compact")
	// Pebble's two newest manifests name each file's first and last key, and it starts one at every opening.
	n.exec(0, "verify")
	n.exec(0, "verify")
	if found := n.filesWith(planted); found != nil {
		t.Errorf("the value is still in %q", found)
	}
	n.wantStored(control)
	if !bytes.Equal(n.query("SELECT * FROM users"), before) {
		t.Error("the other columns have changed")
	}
	wantExactly(n, "SELECT count(*) FROM _dead_letters WHERE encoding = 'withheld'", []count{{len(badUsers())}})
}
