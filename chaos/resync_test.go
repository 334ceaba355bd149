package chaos

import (
	"testing"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// TestResyncOfAMirror has the daemon killed within the snapshot, which lacks every third row.
func TestResyncOfAMirror(t *testing.T) {
	t.Parallel()
	const rows, otherTopic = 3000, "shop.public.other"
	for name, start := range map[string]func(*testing.T) brokertest.Broker{
		"kafka": func(t *testing.T) brokertest.Broker { return brokertest.Kafka(t, 4, usersTopic, otherTopic) },
		"nats":  func(t *testing.T) brokertest.Broker { return brokertest.NATS(t, usersTopic, otherTopic) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			broker := start(t)
			broker.Publish(t, usersTopic, goodUsers(rows)...)
			n := newNode(t, broker.SourceHCL("main"), usersHCL("stop", `keys = { users = ["id"] }`))
			n.catchUp(0)
			n.exec(0, "resync start", "users")

			type user struct{ ID int }
			var snapshot []brokertest.Record
			var want []user
			for id := range rows {
				if id%3 != 0 {
					snapshot = append(snapshot, userEvent(id, "r", "null", userRow(id)))
					want = append(want, user{id})
				}
			}
			broker.Publish(t, usersTopic, snapshot[:rows/3]...)
			d := n.start()
			if !<-d.killAfter(d.caughtUp, 0) {
				t.Fatalf("the daemon did not catch up:\n%s", &d.log)
			}
			d = n.start()
			d.await(t, d.caughtUp)
			broker.Publish(t, usersTopic, snapshot[rows/3:]...)
			// On NATS, the stream then ends in a message that the pipeline never gets.
			broker.Publish(t, otherTopic, brokertest.Record{Value: []byte("{}")})
			n.exec(0, "resync finish", "users", "--yes")
			wantExactly(n, "SELECT id FROM users ORDER BY id", want)
		})
	}
}
