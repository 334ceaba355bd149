// Package compare compares a table with its source in the upstream database, and mends it, while both keep changing.
//
// The copy is always behind, so a row that differs when it is read is only a suspect. There are two steps:
//
//  1. Read both tables once, and collect suspects (keyed.go, keyless.go).
//  2. For each batch of them (confirm.go): start to watch their events, read them at the source again, wait until the
//     stream has passed that moment (stream.go), and judge them in the applier.
//
// A suspect that has had no event since the watch began must by then equal what was read, or the difference is real.
// For the same reason it is safe to write what was read: every later change is still to come as an event, and
// the row keeps its version. A suspect that has had an event is equal if it has passed through the state that was
// read, and is otherwise tried again.
package compare

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"

	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Mode says what is done about differences.
type Mode uint8

// The modes.
const (
	// Report only counts them.
	Report Mode = iota
	// FillAgreeing also gives withheld columns their values, in the rows that are otherwise equal.
	FillAgreeing
	// MendWithheld does that in all rows.
	MendWithheld
	// Mend makes the table equal.
	Mend
)

// Options are what a comparison takes from its surroundings.
type Options struct {
	Engine *commit.Engine
	// Open returns a connection of the comparison's own.
	Open   func() upstream.Database
	Stream Stream
	Mode   Mode
	// Progress is told now and then what is being done.
	Progress func(what string, done, total int64)
}

// Outcome is what a comparison has found and done.
type Outcome struct {
	Table string `json:"table"`
	// Rows counts those that were read at the source.
	Rows int64 `json:"rows"`
	// Missing counts the rows that only the source has, Extra those that only the copy has, and Wrong those that
	// have another value. Unknown counts those that differ only in withheld columns.
	Missing int64 `json:"missing"`
	Extra   int64 `json:"extra"`
	Wrong   int64 `json:"wrong"`
	Unknown int64 `json:"unknown"`
	// Mended and Filled count those of the first three, and of the last, that are equal now. Obstacle is why another is not.
	Mended   int64  `json:"mended"`
	Filled   int64  `json:"filled"`
	Obstacle string `json:"obstacle,omitempty"`
	// Busy counts the rows that changed too often to be compared.
	Busy int64 `json:"busy,omitempty"`
	// Columns counts the rows in which each column differs.
	Columns map[string]int64 `json:"columns,omitempty"`
	// Examples has the keys of the first rows that differ, as JSON.
	Examples []string `json:"examples,omitempty"`
	// Notes say what was left out of the comparison.
	Notes []string `json:"notes,omitempty"`
	// Error is why the table was not compared, or not to its end.
	Error string `json:"error,omitempty"`

	// wanted counts the rows that the copy should have.
	wanted int64
}

// Agreeing returns how many rows were equal in what is served.
func (o *Outcome) Agreeing() int64 { return o.wanted - o.Missing - o.Wrong }

// MostlyAgrees reports whether no more rows differed than agreed.
func (o *Outcome) MostlyAgrees() bool { return o.Agreeing() >= o.Missing+o.Extra+o.Wrong }

// Unmended returns how many rows still differ in what is served.
func (o *Outcome) Unmended() int64 { return o.Missing + o.Extra + o.Wrong - o.Mended }

// Equal reports whether the table is now known to equal its source.
func (o *Outcome) Equal() bool { return o.Error == "" && o.Unmended() == 0 && o.Unknown == o.Filled }

// ErrChanged says that the table or its configuration has changed meanwhile, so that the comparison needs a new plan.
var ErrChanged = errors.New("the table or the configuration changed during the comparison")

// comparison is one call of Run.
type comparison struct {
	Options
	*Plan
	outcome *Outcome
	// scanner is in the middle of a table while finder reads suspects again.
	scanner, finder upstream.Database
	limiter         *rate.Limiter
	rows            *rowCodec
	// maxBytes bounds the suspects that are held at once.
	maxBytes int
}

// Run compares a table. With an error, the outcome says what was found until then. A pipeline can have only one comparison at a time.
func Run(ctx context.Context, opts Options, p *Plan) (*Outcome, error) {
	perSecond := p.pipeline.Config.Upstream.RowsPerSecond
	c := &comparison{
		Options:  opts,
		Plan:     p,
		outcome:  &Outcome{Table: p.table.Name, Columns: map[string]int64{}, Notes: p.notes},
		scanner:  opts.Open(),
		finder:   opts.Open(),
		limiter:  rate.NewLimiter(rate.Limit(perSecond), max(perSecond/10, 1)),
		rows:     newRowCodec(p),
		maxBytes: opts.Engine.Budget.Comparison,
	}
	defer c.scanner.Close()
	defer c.finder.Close()
	if p.table.Keyless() {
		return c.outcome, c.compareKeyless(ctx)
	}
	return c.outcome, c.compareKeyed(ctx)
}

// throttle waits until some more rows may have been read at the source.
func (c *comparison) throttle(ctx context.Context, rows int) error {
	for ; rows > 0; rows -= c.limiter.Burst() {
		if err := c.limiter.WaitN(ctx, min(rows, c.limiter.Burst())); err != nil {
			return err
		}
	}
	return c.Stream.Check()
}

// scanSource visits the rows that the copy should have, a page at a time. They last only for the call. It returns how many rows it has read.
func (c *comparison) scanSource(ctx context.Context, visit func(page []value.Row) error) (read int64, err error) {
	var total int64
	for _, s := range c.sources {
		total += s.query.Table.Rows
	}
	c.outcome.wanted = 0
	for _, s := range c.sources {
		err := c.scanner.Scan(ctx, &s.query, func(page [][]value.Value) error {
			read += int64(len(page))
			c.Progress("comparing "+c.table.Name, read, max(read, total))
			now := c.Engine.Now()
			wanted := c.rows.wanted(s, page, now)
			for _, row := range wanted {
				if !c.rows.expires(row, now) {
					c.outcome.wanted++
				}
			}
			if err := visit(wanted); err != nil {
				return err
			}
			return c.throttle(ctx, len(page))
		})
		if err != nil {
			return read, err
		}
	}
	return read, nil
}

// read calls use with a view in which the table is as the plan has it, and not half truncated.
func (c *comparison) read(ctx context.Context, use func(*commit.View) error) error {
	return c.Engine.ReadSettled(ctx, func(v *commit.View) error {
		if c.tableIn(v.Catalog) == nil {
			return ErrChanged
		}
		return use(v)
	})
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
