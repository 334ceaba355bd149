package chaos

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/orders"
)

// linkOf returns a link that passes at most so many bytes a second.
func linkOf(bytesPerSecond int) link {
	return link{delay: time.Second * relayBytes / time.Duration(bytesPerSecond)}
}

func TestASlowLinkBringsALargeKafkaBatch(t *testing.T) {
	t.Parallel()
	s := kafkaSite(t)
	producer, err := kgo.NewClient(kgo.SeedBrokers(s.proxies[0].Addr().String()), kgo.ManualFlushing(),
		kgo.ProducerBatchCompression(kgo.NoCompression()), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	if err != nil {
		t.Fatal(err)
	}
	defer producer.Close()
	const rows = 950
	for i := range rows {
		producer.Produce(t.Context(), &kgo.Record{Topic: orders.Topic, Value: fmt.Appendf(nil, `{"id":"%d","v":"%s"}`, i, noise(i, 1000))}, nil)
	}
	n := newNode(t, s.hcl, strings.Replace(bulkyHCL(""), `"in"`, `"`+orders.Topic+`"`, 1))
	n.must(producer.Flush(t.Context()))
	s.set(linkOf(60_000))
	d := n.follow()
	d.awaitEvents(rows)
	n.wantCount("t", rows)
	if outages := d.logged("source_down"); len(outages) > 0 {
		t.Errorf("a slow link was taken for a broken one: %+v", outages)
	}
}

func TestASlowLinkBringsOneOfTwoNATSSubjects(t *testing.T) {
	t.Parallel()
	b := brokertest.StartNATS(t, "in", "other")
	const rows = 150
	for i := range rows {
		b.Publish(t, "in", brokertest.Record{Value: fmt.Appendf(nil, `{"id":"%d","v":"%s"}`, i, noise(i, 10_000))})
		b.Publish(t, "other", brokertest.Record{Value: []byte(noise(i, 10_000))})
	}
	address := strings.TrimPrefix(b.Source().URL, "nats://")
	p := startProxy(t, address)
	p.set(linkOf(100_000))
	n := newNode(t, strings.Replace(b.SourceHCL("main"), address, p.Addr().String(), 1), bulkyHCL(""))
	d := n.follow()
	d.awaitEvents(rows)
	n.wantCount("t", rows)
	if outages := d.logged("source_down"); len(outages) > 0 {
		t.Errorf("a slow link was taken for a broken one: %+v", outages)
	}
}
