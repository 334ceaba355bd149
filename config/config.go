// Package config turns HCL files into a checked configuration.
package config

import (
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// Config is a configuration that has passed every check but those of its SQL,
// which need the planner.
type Config struct {
	// Path is the absolute path of the file or folder that it was loaded from.
	Path    string
	DataDir string
	// Memory is the most resident memory that the daemon aims to use, in bytes.
	Memory int64
	// Uncompressed turns off compression of the store's new files, which then take more disk.
	Uncompressed bool
	// MinDiskFree is the free space below which ingestion pauses, in bytes. Zero derives it from
	// the size of the disk.
	MinDiskFree int64
	Log         Log
	API         API
	Pipelines   []*Pipeline
	Sinks       []*Sink
	// Cluster and Snapshots are nil if their blocks are left out.
	Cluster   *Cluster
	Snapshots *Snapshots
	// Catalog is what the configuration asks the store to hold. It has no identifiers yet.
	Catalog *catalog.Catalog
	// Warnings are about settings that are valid but may be unintended. Each starts with its file
	// and line.
	Warnings []string
	// Inputs are the files that the configuration was read from.
	Inputs *Inputs

	// files and places let Locate find the source line of a diagnostic from a later check.
	files  map[string]*hcl.File
	places map[catalog.Place]hcl.Range
}

// Log is the `log` block.
type Log struct {
	Level hclog.Level
	JSON  bool
}

// The values of OrderBy other than a column's name.
const (
	// BySource orders events by their position in the source database's log, if they carry one.
	BySource = "source"
	// ByArrival applies events in the order that they arrive, with no version check.
	ByArrival = "arrival"
)

// Pipeline is a `pipeline` block.
type Pipeline struct {
	Name   string
	Source Source
	Topics []string
	Format string
	// Exchange is the topic that routes events to the shards that own their rows, or empty if none
	// is needed.
	Exchange string
	// Table is the target of the rule.
	Table string
	// Rule is an SQL statement, or empty for the default rule.
	Rule string
	// Columns are those of the rule's `event`, or nil for those of its target.
	Columns []catalog.Column
	// Strategy is empty to leave the choice to the planner.
	Strategy string
	// Mirror is set in place of Table and Rule, to make tables from the events' schemas.
	Mirror *Mirror
	// Upstream is nil if the block is left out.
	Upstream *Upstream
	// SourceTable is a pattern of the source's tables to take, or empty.
	SourceTable string
	// Where is a condition on the rows that the default rule keeps, or empty.
	Where string
	// OrderBy is BySource, ByArrival or the name of an event's column. OrderGiven says that it is not the default.
	OrderBy    string
	OrderGiven bool
	// Key names the columns that identify a row for the version check, or is nil for the table's
	// primary key.
	Key []string
	// VersionRetention is how long the version record of a deleted row is kept, so that a late event
	// cannot bring the row back.
	VersionRetention time.Duration
	// OnTruncate is "apply", "ignore" or "stop".
	OnTruncate string
	// OnSnapshot says what a second snapshot of a table does: ReplaceRows, MergeRows, or if it is empty what can be proved right.
	OnSnapshot string
	// OnDelete is "apply", "ignore" or "stop". If it is empty, a rule that never reads _op stops.
	OnDelete string
	// TransactionTopic is Debezium's transaction metadata topic, or empty to apply each event on
	// its own.
	TransactionTopic string
	// Placeholder is the source's text for a value that it did not send, if not Debezium's default.
	Placeholder string
	// DeadLetters says that an event that cannot be applied goes to the dead-letter table instead
	// of halting the pipeline.
	DeadLetters bool
	// MaxDeadLetters, unless zero, is how many it may make within MaxDeadLettersWithin before it halts.
	MaxDeadLetters       int
	MaxDeadLettersWithin time.Duration
	// MaxSilence is how long the source may send neither an event nor a heartbeat before that is reported,
	// or zero if its freshness is not watched. Raising it delays the news of a connector that has stopped.
	MaxSilence time.Duration
}

// Pipeline returns the pipeline of that name.
func (c *Config) Pipeline(name string) (*Pipeline, error) {
	var names []string
	for _, p := range c.Pipelines {
		names = append(names, p.Name)
		if p.Name == name {
			return p, nil
		}
	}
	return nil, fmt.Errorf("there is no pipeline %q. %s", name, suggest.Name(name, names))
}

// Takes reports whether a source table matches SourceTable, and is not one that a mirror leaves out.
func (p *Pipeline) Takes(source string) bool {
	return p.MatchesSourceTable(source) && !p.Mirror.ExcludesTable(source)
}

// FiltersTables reports whether Takes can be false.
func (p *Pipeline) FiltersTables() bool {
	return p.SourceTable != "" || p.Mirror != nil && p.Mirror.excludeTables != nil
}

// MatchesSourceTable reports whether a source table matches SourceTable. The pattern may match the qualified
// name or any dot-separated suffix of it, in any letter case.
func (p *Pipeline) MatchesSourceTable(table string) bool {
	return p.SourceTable == "" || matchesTable(p.SourceTable, table)
}
