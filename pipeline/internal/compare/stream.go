package compare

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// A change goes from the database to the connector, to the broker, and to the copy. Offsets show the last step. For the others
// there are two kinds of evidence:
//
//   - An event has come whose source time is after the moment. A log is sent in the order of commits, so all earlier ones have left the connector.
//   - The database has sent its log up to the moment to all its readers, and then no event has come for a while.
//
// With neither, nothing is reported as a difference.

// Stream is the pipeline that brings a table's events.
type Stream interface {
	// Check returns an error if the comparison is not to go on.
	Check() error
	// CatchUp returns once the pipeline has applied all that its source holds now.
	CatchUp(ctx context.Context) error
	// Liveness says what the pipeline has heard of its connector for so long.
	Liveness(within time.Duration) Liveness
}

// Liveness is whether a connector is known to run.
type Liveness uint8

// The degrees of that knowledge.
const (
	// Silent has missed its heartbeats, or has been reported as silent.
	Silent Liveness = iota
	// Quiet sends no heartbeats.
	Quiet
	// Alive has sent one.
	Alive
)

// The waits, in units of the budget's Transit.
const (
	// quietAfterSent is how long no event must come once the database has sent all.
	quietAfterSent = 2
	// quietUnseen takes its place where the database does not show that.
	quietUnseen = 15
	// patience is how long a connector that is behind may show no progress.
	patience = 30
	// heartbeatPatience is longer than the time between the heartbeats of an idle MySQL connector.
	heartbeatPatience = 60
)

// BehindError says that the connector has not passed the moment at which rows were read, and does not seem to be about to.
type BehindError struct{ Reason string }

func (e *BehindError) Error() string {
	return fmt.Sprintf("some rows differ, but their changes may still be on their way: %s", e.Reason)
}

// AwaitStream returns once a pipeline has applied every change that was committed by now. It is for
// a table that has no plan, and counts as the pipeline's one comparison.
func AwaitStream(ctx context.Context, opts Options, p *route.Pipeline, t *catalog.Table) error {
	c := &comparison{Options: opts, Plan: &Plan{pipeline: p, table: t}, finder: opts.Open()}
	defer c.finder.Close()
	w := &watch{rows: &rowCodec{Plan: c.Plan}, lost: true} // it follows no row
	if err := c.setObserver(w); err != nil {
		return err
	}
	return errors.Join(c.awaitStream(ctx, w), c.setObserver(nil))
}

// awaitStream returns once every change that was committed by now has been applied. If only silence speaks for that, it sets the watch's doubt.
func (c *comparison) awaitStream(ctx context.Context, w *watch) error {
	moment, err := c.finder.Now(ctx)
	if err != nil {
		return err
	}
	transit := c.Engine.Budget.Transit
	began := time.Now()
	// lastProgress is when an event last came, or the database last showed a reader moving on.
	lastProgress := began
	events, advances := w.events.Load(), w.advances.Load()
	var delivery upstream.Delivery
	if c.pipeline.Config.Source.Kind == config.File { // no connector stands between
		delivery.State = upstream.Sent
	}
	for {
		c.Progress("waiting for the stream to pass "+c.table.Name, 0, 0)
		passed := w.newest.Load() > moment.Time
		pause := transit / 4
		if passed { // the connector's producer may still be sending to other partitions
			pause = transit
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
		checked := time.Now()
		if err := c.Stream.CatchUp(ctx); err != nil || passed {
			return err
		}

		// Events that show no passing of time can be those of one large transaction, but must not keep this waiting for ever.
		if w.advances.Load() != advances || w.events.Load() != events && time.Since(began) < patience*transit {
			lastProgress = time.Now()
		}
		events, advances = w.events.Load(), w.advances.Load()
		if delivery.State < upstream.Unnamed {
			was := delivery
			if delivery, err = c.finder.Delivery(ctx, moment); err != nil {
				return err
			}
			if delivery != was {
				lastProgress = time.Now()
			}
		}
		quiet := checked.Sub(lastProgress)
		if quiet >= quietAfterSent*transit && c.hasPassed(w, delivery, quiet, time.Since(began)) {
			return nil
		}
		if delivery.State == upstream.Behind && quiet >= patience*transit || quiet >= heartbeatPatience*transit {
			return &BehindError{Reason: delivery.Reason}
		}
	}
}

// hasPassed judges a stream that has been quiet for a while.
func (c *comparison) hasPassed(w *watch, delivery upstream.Delivery, quiet, waited time.Duration) bool {
	switch {
	case delivery.State == upstream.Sent:
		return true
	case delivery.State == upstream.Behind, delivery.State == upstream.Hidden && quiet < quietUnseen*c.Engine.Budget.Transit:
		return false
	}
	liveness := c.Stream.Liveness(waited)
	if liveness == Quiet {
		w.doubt = delivery.Reason
	}
	return liveness != Silent
}
