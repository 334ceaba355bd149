package config

import (
	"slices"
	"time"
)

// Upstream is a pipeline's `upstream` block: the database that its events come from.
type Upstream struct {
	UpstreamAddress
	// Slot is the connector's replication slot in PostgreSQL. If it is empty, all of the database's logical slots are waited for.
	Slot string
	// ConnectorUser is the connector's user in MySQL, which tells it from other readers of the binlog.
	ConnectorUser string
	// Table is the source of a declared table, where its events do not name one.
	Table string
	// VerifyEvery is the time between two comparisons by the daemon, or zero for none. Each reads every row of the source.
	VerifyEvery time.Duration
	// Repair has the daemon mend the differences that it finds.
	Repair bool
	// RowsPerSecond bounds what is read. Raising it shortens a comparison, and adds to the source's load meanwhile.
	RowsPerSecond int

	ignore []string
}

const defaultRowsPerSecond = 50_000

// upstream returns nil if a pipeline has no such block.
func (b block) upstream(p *Pipeline) *Upstream {
	b, found := b.single("upstream", "url allow_plaintext slot connector_user table ignore verify_every repair rows_per_second")
	if !found {
		return nil
	}
	u := &Upstream{
		UpstreamAddress: b.upstreamAddress(),
		Slot:            b.text("slot"),
		ConnectorUser:   b.text("connector_user"),
		Table:           b.text("table"),
		VerifyEvery:     b.duration("verify_every", 0),
		Repair:          b.flag("repair", false),
		RowsPerSecond:   b.count("rows_per_second", defaultRowsPerSecond, 100_000_000),
		ignore:          b.columnPatterns("ignore"),
	}
	switch {
	case b.config.Cluster != nil:
		b.fail(b.header, "Not for a cluster",
			"Each shard has only some of a table's rows and events, so none can tell what the copy lacks. Compare a daemon of its own instead.")
	case p.Rule != "":
		b.fail(b.header, "Needless upstream", "A rule's table is no copy of one at the source, so the two cannot be compared.")
	case p.Mirror != nil && u.Table != "":
		b.fail(b.at("table"), "Needless table", "A mirror's events name their tables.")
	}
	return u
}

// Ignores reports whether a column is neither to be compared nor read. A pattern may match the table's name at the source or its local name.
func (u *Upstream) Ignores(source, name, column string) bool {
	return slices.ContainsFunc(u.ignore, func(pattern string) bool { return matchesColumn(pattern, column, source, name) })
}
