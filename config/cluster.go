package config

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/catalog"
)

// Cluster is the `cluster` block.
type Cluster struct {
	// Name distinguishes the cluster's consumer group and topics from those of other clusters.
	Name   string
	Source Source
	Shards int
	// PerDaemon is how many shards share a daemon's memory.
	PerDaemon int
	// Listen is the address that serves the other daemons, and Advertise is the one that they dial.
	Listen, Advertise string
	Secret            string
	// SessionTimeout is how long a silent daemon keeps its shards.
	SessionTimeout time.Duration
}

const (
	maxShards      = 1024
	minSecretBytes = 16
	minShardBytes  = 32 << 20
)

var topicWord = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// Topic returns the name of the topic that has one partition for each shard. It is also the name of
// the consumer group.
func (c *Cluster) Topic() string { return "_ingestd." + c.Name + ".shards" }

// exchange returns the name of a pipeline's exchange topic. A pipeline name that cannot be part of
// a topic name is hashed.
func (c *Cluster) exchange(pipeline string) string {
	if !topicWord.MatchString(pipeline) {
		pipeline = fmt.Sprintf("x.%016x", xxhash.Sum64String(pipeline))
	}
	return "_ingestd." + c.Name + ".rows." + pipeline
}

func (b block) cluster() *Cluster {
	b, found := b.single("cluster", "name source shards shards_per_daemon listen advertise secret session_timeout")
	if !found {
		return nil
	}
	b.require("name", "source", "shards", "listen", "secret")
	c := &Cluster{
		Name:           b.text("name"),
		Source:         b.kafkaSource(),
		Shards:         b.count("shards", 1, maxShards),
		Secret:         b.text("secret"),
		SessionTimeout: b.duration("session_timeout", 10*time.Second),
	}
	c.PerDaemon = b.count("shards_per_daemon", c.Shards, c.Shards)
	c.Listen, _ = b.listenAddress("listen")
	c.Advertise, _ = b.listenAddress("advertise")
	if host, _, err := net.SplitHostPort(cmp.Or(c.Advertise, c.Listen)); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		b.fail(b.at("listen"), "No address for the others",
			"Set advertise to the host and port at which the other daemons reach this one.")
	}
	if c.Name != "" && !topicWord.MatchString(c.Name) {
		b.fail(b.at("name"), "Invalid name",
			"It is part of the names of topics, so use up to 64 letters, digits, dashes and underscores.")
	}
	if c.Secret != "" && len(c.Secret) < minSecretBytes {
		b.fail(b.at("secret"), "Short secret",
			"Whoever has it can read every row. Give it at least %d random characters.", minSecretBytes)
	}
	if c.SessionTimeout < time.Second {
		b.fail(b.at("session_timeout"), "Invalid duration", "It must be at least a second. Kafka's default lower bound is 6s.")
	}
	if b.config.Memory/int64(c.PerDaemon) < minShardBytes {
		b.fail(b.at("shards"), "Too little memory",
			"Each of %d shards on a daemon needs %d MiB. Raise memory, or lower shards_per_daemon.", c.PerDaemon, minShardBytes>>20)
	}
	if c.Source.Start.Latest {
		b.fail(b.at("source"), "Not for a cluster",
			"With start = \"latest\", a shard that starts again would skip other events. Give a time instead.")
	}
	if b.config.Snapshots == nil {
		b.fail(b.header, "Missing snapshots",
			"A shard moves to another daemon through its snapshot, so a cluster needs a snapshots block that every daemon can reach.")
	}
	b.config.Catalog.Shards = c.Shards
	return c
}

// placement reads a table's partitioning. A single daemon checks the settings and then ignores
// them.
func (b block) placement(t *catalog.Table, place catalog.Place) {
	p := catalog.Placement{By: b.columns("partition_by", t), ByTopic: b.flag("co_partitioned", false)}
	if b.config.Cluster == nil {
		return
	}
	if !b.has("partition_by") {
		p.By = t.Key
	}
	switch {
	case !b.has("primary_key") && (b.has("partition_by") || p.ByTopic):
		b.fail(b.header, "Not for a cluster",
			"The rows of a table with no primary key stay on the shard that makes them, so it takes no partition_by or co_partitioned.")
	case p.ByTopic && !p.Within(t.Key):
		b.fail(b.at("partition_by"), "Not for a cluster",
			"A row of a co_partitioned table cannot move, so partition_by must be part of the primary key.")
	}
	for _, at := range p.By {
		if t.Columns[at].Generated != "" {
			b.fail(b.at("partition_by"), "Not for a cluster",
				"Column %q is generated, so an event does not say which shard its row is on.", t.Columns[at].Name)
		}
	}
	for _, index := range t.Indexes {
		if index.Unique && (p.By == nil || !p.Within(index.Columns)) {
			b.fail(b.config.places[place.Of("index", index.Name)], "Not for a cluster",
				"Index %q is unique and does not have the table's partitioning key, so two shards could each accept the same value.", index.Name)
		}
	}
	t.Placement = p
}

// clustered rejects the settings of a pipeline that cannot work across shards, and gives it an
// exchange topic if its events must be repartitioned.
func (b block) clustered(p *Pipeline) {
	c := b.config.Cluster
	if c == nil {
		return
	}
	refuse := func(setting, why string) { b.fail(b.at(setting), "Not for a cluster", "%s", why) }
	switch {
	case p.Source.Name != "" && c.Source.Name != "" && p.Source.Name != c.Source.Name:
		refuse("source", "Every pipeline of a cluster reads the cluster's own Kafka source. For NATS, run full replicas instead.")
	case p.Mirror != nil:
		refuse("mirror",
			"Each shard of a mirror would make its own tables from the events that it sees. Declare the tables; `ingestd init --declare` writes them.")
	case p.OnSnapshot == ReplaceRows:
		refuse("on_snapshot", "A snapshot's last row reaches one shard only, so the others cannot tell when it has ended.")
	case p.MaxSilence > 0:
		refuse("max_silence", "A heartbeat reaches one shard only, so the others cannot tell a quiet partition from a connector that has stopped.")
	case p.TransactionTopic != "":
		refuse("transaction_topic",
			"A transaction's rows are on many shards, and no read sees those at one moment, so reads cannot be transaction-consistent.")
	}
	if t := b.config.Catalog.Table(p.Table); t != nil && t.Hashed() {
		p.Exchange = c.exchange(p.Name)
		if b.has("renamed_from") {
			refuse("renamed_from", "Events for other shards wait in a topic that has the pipeline's name, so it cannot be renamed.")
		}
	}
}
