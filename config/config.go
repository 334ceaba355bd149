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
	// Uncompressed has the store's new files written as they are, which takes more disk.
	Uncompressed bool
	// MinDiskFree is the free space below which ingestion pauses, in bytes. Zero leaves it to the size of the disk.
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
	// Warnings are what is allowed but may not be meant, each with its place.
	Warnings []string
	// Inputs are the files that it was made from.
	Inputs *Inputs

	files  map[string]*hcl.File
	places map[catalog.Place]hcl.Range
}

// Log is the `log` block.
type Log struct {
	Level hclog.Level
	JSON  bool
}

// The values of OrderBy that are no column's name.
const (
	// BySource goes by the source database's own positions, where events have them.
	BySource = "source"
	// ByArrival applies every event as it comes.
	ByArrival = "arrival"
)

// Pipeline is a `pipeline` block.
type Pipeline struct {
	Name   string
	Source Source
	Topics []string
	Format string
	// Exchange is the topic that carries its events to the shards that own their rows, or empty if none need to travel.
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
	// SourceTable is a pattern of the source's tables to take, or empty.
	SourceTable string
	// Where is a condition on the rows that the default rule keeps, or empty.
	Where string
	// OrderBy is BySource, ByArrival or the name of an event's column. OrderGiven says that it is not the default.
	OrderBy    string
	OrderGiven bool
	// Key names the columns that OrderBy tells events apart by, or is nil for the table's key.
	Key []string
	// MarkerRetention is how long a delete is remembered, so that a late event cannot undo it.
	MarkerRetention time.Duration
	// OnTruncate is "apply", "ignore" or "stop".
	OnTruncate string
	// OnDelete is "apply", "ignore" or "stop". If it is empty, a rule that never reads _op stops.
	OnDelete string
	// TransactionTopic is where Debezium ends its transactions, or empty to apply each event alone.
	TransactionTopic string
	// Placeholder is the source's text for a value that it did not send, if not Debezium's default.
	Placeholder string
	// DeadLetters says that an event that cannot be applied is kept aside and does not halt the pipeline.
	DeadLetters bool
	// MaxDeadLetters, unless zero, is how many it may make within MaxDeadLettersWithin before it halts.
	MaxDeadLetters       int
	MaxDeadLettersWithin time.Duration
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

// Takes reports whether SourceTable lets a table in, by its whole name or any last parts of it, in any letter case.
func (p *Pipeline) Takes(table string) bool {
	return p.SourceTable == "" || matchesTable(p.SourceTable, table)
}
