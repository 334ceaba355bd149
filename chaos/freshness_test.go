package chaos

import (
	"bytes"
	"syscall"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// TestSilenceOutlastsARestart stops a daemon while its source is silent. The next one still knows, and logs the end.
func TestSilenceOutlastsARestart(t *testing.T) {
	const heartbeats = "__debezium-heartbeat.shop"
	b := brokertest.Kafka(t, 1, "shop.public.orders", heartbeats)
	n := newNode(t, b.SourceHCL("main"), `pipeline "shop" {
  source      = "main"
  topics      = ["shop.public.*", "`+heartbeats+`"]
  format      = "debezium"
  max_silence = "1ms"
  mirror {}
}`)
	d := n.start()
	d.await(t, d.caughtUp)
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if status, _ := n.exec(0, "status", "--check"); bytes.Contains(status, []byte("neither an event nor a heartbeat")) {
			break
		}
		if time.Now().After(deadline) {
			t.Fatal("status never reported the silence")
		}
	}
	if err := d.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	<-d.exited
	lastLine(t, parseLog(d.log.Bytes()), "shop", "source_silent")

	d = n.start()
	d.await(t, d.caughtUp)
	if _, reason := n.exec(1, "status", "--check", "--max-lag", "1h"); !bytes.Contains(reason, []byte("heartbeat.interval.ms")) {
		t.Errorf("the check does not say how to send heartbeats: %s", reason)
	}
	<-d.killAfter(nil, 0)

	b.Publish(t, heartbeats, brokertest.Record{Value: []byte(`{"ts_ms":1}`)})
	lastLine(t, n.catchUp(0), "shop", "source_heard")
}
