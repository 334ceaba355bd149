package source

import (
	"os"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// holdFetches keeps readers from fetching until the returned function is called.
func (k cluster) holdFetches() (release func()) {
	return k.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.KafkaStorageError, Count: -1}).Remove
}

// Each case does its damage behind a reader that has read offsets 0 to 2.
func TestKafkaLostPositions(t *testing.T) {
	for name, tc := range map[string]struct {
		damage func(t *testing.T, k cluster)
		reason string
	}{
		"expired": {reason: "expired before they were read: the first one left is at offset 4", damage: func(t *testing.T, k cluster) {
			k.send(t, 0, "4", "5")
			must(t, k.DeleteRecords("a", 0, 4))
		}},
		"recreated topic": {reason: "deleted and created again", damage: func(t *testing.T, k cluster) {
			must(t, k.DeleteTopic("a"))
			must(t, k.CreateTopic("a", 1, nil))
			k.send(t, 0, "w", "x", "y", "z")
		}},
		"another cluster": {reason: `another cluster: its ID is "other"`, damage: func(t *testing.T, k cluster) {
			k.Close()
			startCluster(t, 1, k.samePort(t), kfake.ClusterID("other")).send(t, 0, "w", "x", "y", "z")
		}},
		"cut back by an election": {reason: "cut back to offset 2", damage: func(t *testing.T, k cluster) {
			k.ControlKey(int16(kmsg.OffsetForLeaderEpoch), func(req kmsg.Request) (kmsg.Response, error, bool) {
				k.KeepControl()
				resp := req.ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
				resp.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{{
					Topic: "a", Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: 2}},
				}}
				return resp, nil, true
			})
			k.ShufflePartitionLeaders()
			k.send(t, 0, "z")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			k := startCluster(t, 1)
			k.send(t, 0, "1", "2", "3")
			stored := endOf(t, k.src, "a")
			release := k.holdFetches()
			c := open(t, k.src, live, "a").start(stored...)
			tc.damage(t, k)
			release()

			got, err := c.readToError()
			wantValues(t, got)
			wantLost(t, err, tc.reason)
			wantError(t, err, `"a" partition 0 at offset 3`)
			wantLost(t, open(t, k.src, live, "a").tryStart(stored...), tc.reason)
		})
	}
}

func TestKafkaLogShrinksMidRun(t *testing.T) {
	dir := t.TempDir()
	k := startCluster(t, 1, kfake.DataDir(dir))
	k.send(t, 0, "1")
	k.Close()
	backup := t.TempDir()
	must(t, os.CopyFS(backup, os.DirFS(dir)))

	k = startCluster(t, 1, kfake.DataDir(dir))
	k.send(t, 0, "2")
	c := open(t, k.src, live, "a").start()
	c.read(2)
	k.Close()
	startCluster(t, 1, kfake.DataDir(backup), k.samePort(t))
	_, err := c.readToError()
	wantLost(t, err, "cut back to offset 1")
}

func TestKafkaExpiryBehindThePositionIsHarmless(t *testing.T) {
	k := startCluster(t, 1)
	k.send(t, 0, "1", "2")
	stored := endOf(t, k.src, "a")
	k.send(t, 0, "3")
	must(t, k.DeleteRecords("a", 0, 2))
	wantValues(t, open(t, k.src, bounded, "a").start(stored...).readAll(), "3")
	wantValues(t, open(t, k.src, bounded, "a").start().readAll(), "3")
}

func TestKafkaGoesAwayAndComesBack(t *testing.T) {
	dir := kfake.DataDir(t.TempDir())
	k := startCluster(t, 1, dir)
	k.send(t, 0, "1")
	c := open(t, k.src, live, "a").start()
	wantValues(t, c.read(1), "1")

	k.Close()
	c.awaitEvents("source_down")
	late := open(t, k.src, live, "a")
	started := make(chan error)
	go func() { started <- late.tryStart() }()
	late.awaitEvents("source_down")

	hasty := testTiming
	hasty.giveUp = 50 * time.Millisecond
	wantError(t, openAt(t, hasty, k.src, bounded, "a").tryStart(), `source "main" has been out of reach`, k.src.Brokers[0])

	startCluster(t, 1, dir, k.samePort(t)).send(t, 0, "2")
	wantValues(t, c.read(1), "2")
	c.awaitEvents("source_down", "source_up")
	must(t, <-started)
	wantValues(t, late.read(2), "1", "2")
}

func TestKafkaBoundedReadGivesUpMidRun(t *testing.T) {
	k := startCluster(t, 1)
	k.send(t, 0, "1")
	k.holdFetches()
	hasty := testTiming
	hasty.giveUp = 100 * time.Millisecond
	c := openAt(t, hasty, k.src, bounded, "a").start()
	_, err := c.readToError()
	wantError(t, err, "out of reach", "KAFKA_STORAGE_ERROR")
	c.awaitEvents("source_down")
}
