package chaos

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/orders"
)

// A site is a broker that the daemon reaches through proxies, and its producer directly.
type site struct {
	brokertest.Broker
	hcl         string
	proxies     []*proxy
	stop, start func()
	// elect moves the partitions' leaders. It is nil where there are none.
	elect func()
}

func (s *site) set(l link) {
	for _, p := range s.proxies {
		p.set(l)
	}
}

func kafkaSite(t *testing.T) *site {
	s := &site{proxies: []*proxy{startProxy(t, ""), startProxy(t, "")}}
	var cluster *kfake.Cluster
	dir := t.TempDir()
	s.start = func() {
		next := 0
		var err error
		cluster, err = kfake.NewCluster(kfake.NumBrokers(len(s.proxies)), kfake.DataDir(dir), kfake.SeedTopics(4, orders.Topic),
			kfake.ListenFn(func(string, string) (net.Listener, error) {
				next++
				return s.proxies[next-1].front()
			}))
		if err != nil {
			t.Fatal(err)
		}
	}
	s.stop = func() { cluster.Close() }
	s.elect = func() {
		for partition := range int32(4) {
			if err := cluster.MoveTopicPartition(orders.Topic, partition, 1-cluster.LeaderFor(orders.Topic, partition)); err != nil {
				t.Fatal(err)
			}
		}
	}
	s.start()
	t.Cleanup(s.stop)
	client, err := kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...), kgo.ProducerLinger(0), kgo.MetadataMinAge(10*time.Millisecond),
		kgo.ProducerBatchCompression(kgo.NoCompression()), kgo.ProducerBatchMaxBytes(32<<10),
		kgo.Dialer(func(_ context.Context, _, address string) (net.Conn, error) {
			return s.proxies[slices.IndexFunc(s.proxies, func(p *proxy) bool { return p.Addr().String() == address })].dial()
		}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	s.Broker = &brokertest.KafkaBroker{Client: client}
	s.hcl = fmt.Sprintf(`source "kafka" "main" { brokers = [%q] }`, s.proxies[0].Addr())
	return s
}

func natsSite(t *testing.T) *site {
	b := brokertest.StartNATS(t, orders.Topic)
	address := strings.TrimPrefix(b.Source().URL, "nats://")
	p := startProxy(t, address)
	return &site{
		Broker: b, hcl: strings.Replace(b.SourceHCL("main"), address, p.Addr().String(), 1), proxies: []*proxy{p},
		stop: b.Stop, start: func() { b.Restart(t) },
	}
}

// TestPassingFaultsHeal shows that one run of the daemon gets through each trouble with
// every event applied once, and logs no more than where an outage begins and ends.
func TestPassingFaultsHeal(t *testing.T) {
	t.Parallel()
	for name, newSite := range map[string]func(*testing.T) *site{"kafka": kafkaSite, "nats": natsSite} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			shop := &shop{t: t, broker: s, generator: orders.NewGenerator(orders.Options{Seed: seed(t)})}
			d := newNode(t, s.hcl, defaultRule.hcl).follow()
			flows := func(events int) {
				t.Helper()
				shop.publish(events)
				d.awaitEvents(len(shop.sent))
			}
			outage := func(begin, end func()) {
				t.Helper()
				d.await("the last outage to end", func() bool { return len(d.logged("source_down", "source_up"))%2 == 0 })
				before := len(d.logged("source_down"))
				shop.publish(500)
				begin()
				d.awaitLine("source_down", before+1)
				end()
				flows(500)
				d.awaitLine("source_up", before+1)
			}
			flows(500)

			outage(s.stop, s.start)
			for _, broken := range []link{{cut: true}, {stalled: true}} {
				outage(func() { s.set(broken); shop.publish(500) }, func() { s.set(link{}) })
			}
			for i := 0; i < 3 && s.elect != nil; i++ {
				shop.publish(500)
				s.elect()
				flows(500)
			}
			s.set(link{delay: 10 * time.Millisecond})
			flows(1000)
			// No connection lasts for the whole backlog, as when a link is too slow to bring it in time.
			s.set(link{stalled: true})
			shop.publish(2500)
			s.set(link{lasts: 300 << 10, delay: time.Millisecond})
			flows(1)
			s.set(link{})
			d.await("the last outage to end", func() bool { return len(d.logged("source_down", "source_up"))%2 == 0 })
			d.stop()

			checkDefaultRule(t, d.node, parseLog([]byte(d.logText())), shop.sent)
			troubles := d.logged("source_down", "source_up")
			for i, line := range troubles {
				if line.Event != []string{"source_down", "source_up"}[i%2] {
					t.Errorf("outages do not begin and end in turn:\n%s", d.logText())
				}
			}
			// A busy machine can make an outage of the last three troubles too.
			loud := slices.DeleteFunc(d.logged(), func(l liveLine) bool { return l.Level == "info" })
			if len(loud) > 10 || len(d.logged("halted")) > 0 {
				t.Errorf("the log has %d warnings and errors for three outages:\n%s", len(loud), d.logText())
			}
		})
	}
}
