//go:build interop && linux

package interop

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

func TestKafkaRestarts(t *testing.T) {
	b := startKafka(t, unique("restarted"), nil, "")
	topic := unique("restart")
	t.Cleanup(func() { b.server.Kill() })
	b.createTopic(t, topic, 2)
	d := newDaemon(t, "restart", b.source()+fmt.Sprintf(`
table "notes" {
  column "id" { type = "bigint" }
  column "body" { type = "text" }
  primary_key = ["id"]
}

pipeline "notes" {
  source = "main"
  topics = [%q]
  format = "json"
  table  = "notes"
}
`, topic))
	awaitLog := func(want string) {
		d.process.await(t, want, func() error {
			log, err := os.ReadFile(d.process.Log)
			if got := strings.Join(regexp.MustCompile(`source_(down|up)`).FindAllString(string(log), -1), " "); err == nil && !strings.HasPrefix(got, want) {
				err = fmt.Errorf("the log has %q", got)
			}
			return err
		})
	}
	want := notes{}
	want.write(t, b.client(t), partition{topic, 0}, 0, 500, "before")
	d.start(t)
	d.reach(t, b.ends(t, topic))
	want.write(t, b.client(t), partition{topic, 1}, 500, 1000, "just before")

	check(t, b.server.Cmd.Process.Signal(syscall.SIGTERM))
	b.server.wait(t)
	awaitLog("source_down")
	again := exec.Command(b.server.Cmd.Path, b.server.Cmd.Args[1:]...)
	again.Env = b.server.Cmd.Env
	b.server = start(t, b.server.name, again)
	b.ends(t, topic)
	want.write(t, b.client(t), partition{topic, 0}, 250, 500, "after")
	want.write(t, b.client(t), partition{topic, 1}, 750, 1000, "after")
	d.reach(t, b.ends(t, topic))
	awaitLog("source_down source_up")

	want.mustBeIn(t, d)
	var status struct{ Pipelines []struct{ Events int } }
	check(t, json.Unmarshal(d.run(t, "status", "--format", "json"), &status))
	if got := status.Pipelines[0].Events; got != 1500 {
		t.Errorf("%d events were applied, want 1500", got)
	}
	d.stop(t)
}
