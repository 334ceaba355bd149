// Package halt has the errors that stop a pipeline whatever its on_error says, and the stored record of a stop.
package halt

import (
	"errors"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

type pipelineError struct{ error }

// Pipeline returns an error that halts a pipeline, since going on would leave its table wrong.
func Pipeline(cause error) error { return pipelineError{cause} }

type settingError struct{ error }

// Setting is Pipeline for an event that only a change of the configuration lets through, and that must not be skipped.
func Setting(cause error) error { return settingError{cause} }

// OfSetting reports whether an error is from Setting.
func OfSetting(err error) bool { return errors.As(err, new(settingError)) }

type tableError struct{ error }

func (e tableError) Unwrap() error { return e.error }

// Table returns an error that halts one table of a mirror, which cannot follow its source.
func Table(cause error) error { return tableError{cause} }

// OfTable reports whether an error is from Table.
func OfTable(err error) bool { return errors.As(err, new(tableError)) }

type remedyError struct {
	error
	remedy string
}

// WithRemedy returns an error that names the command which ends its halt.
func WithRemedy(cause error, command string) error { return remedyError{cause, command} }

// RemedyOf returns the command of an error from WithRemedy, or nothing.
func RemedyOf(err error) string {
	e, _ := errors.AsType[remedyError](err)
	return e.remedy
}

// OfSource reports whether an error says that the source has lost messages.
func OfSource(err error) bool { return errors.As(err, new(*source.LostError)) }

// Required reports whether an error must halt a pipeline or a table, and cannot make a dead letter.
func Required(err error) bool {
	return errors.As(err, new(pipelineError)) || OfSetting(err) || OfTable(err) || OfSource(err)
}

// ErrRecoverInCluster is why a cluster refuses the remedy for lost messages.
var ErrRecoverInCluster = errors.New("a cluster cannot recover a table in place, as its shards could not resync or swap it at one moment; " +
	"fill a new table with a new pipeline and a new snapshot, or go on without the lost events by `ingestd offsets reset`")

// LostMessages reports whether a halt is for a source.LostError, the only kind with an offset and no event.
func LostMessages(h *checkpoint.Halt) bool { return h != nil && h.In == nil && h.Offset >= 0 }

// AwaitingRows is the stored error of a pipeline that is paused for a recovery by a rebuild.
const AwaitingRows = "messages were lost, and the table waits to be made again; have every row sent again before the remedy"

// Recovering reports whether a halt is that of AwaitingRows.
func Recovering(h *checkpoint.Halt) bool { return h != nil && h.Error == AwaitingRows }

// Begin stores a halt, and logs it once that is committed. It takes the place of all but the partial halts of other partitions.
func Begin(tx *commit.Tx, log hclog.Logger, p *commit.Pipeline, h *checkpoint.Halt) {
	tx.Edit(p)
	p.EarlierHalts = slices.DeleteFunc(p.Halts(), func(earlier *checkpoint.Halt) bool {
		return !earlier.Partial || h.In != nil && *h.In == *earlier.In
	})
	p.Halt = h
	message := "the pipeline has halted"
	if h.Partial {
		message = "a table has halted, and the pipeline's other partitions go on"
	}
	tx.AfterCommit(func() {
		withTable(log, h).Error(message, "event", "halted", "topic", h.Topic, "partition", h.Partition, "offset", h.Offset, "error", h.Error, "remedy", h.Remedy)
	})
}

// End clears all of a pipeline's halts.
func End(tx *commit.Tx, log hclog.Logger, p *commit.Pipeline) {
	EndIf(tx, log, p, func(*checkpoint.Halt) bool { return true })
}

// EndIf clears the halts that are over. It allocates nothing unless one is, so it can be called for each event.
func EndIf(tx *commit.Tx, log hclog.Logger, p *commit.Pipeline, over func(*checkpoint.Halt) bool) {
	if p.Halt == nil || !over(p.Halt) && !slices.ContainsFunc(p.EarlierHalts, over) {
		return
	}
	halts := p.Halts()
	tx.Edit(p)
	p.Halt = nil
	p.EarlierHalts = nil
	for _, h := range halts {
		if over(h) {
			logEnd(tx, log, h)
			continue
		}
		p.EarlierHalts = p.Halts()
		p.Halt = h
	}
}

// logEnd is as loud as the halt, so that no log level shows one without the other.
func logEnd(tx *commit.Tx, log hclog.Logger, h *checkpoint.Halt) {
	message := "the pipeline goes on"
	if h.Partial {
		message = "a table goes on"
	}
	tx.AfterCommit(func() {
		withTable(log, h).Warn(message, "event", "resumed", "topic", h.Topic, "partition", h.Partition, "offset", h.Offset, "error", h.Error, "remedy", h.Remedy)
	})
}

func withTable(log hclog.Logger, h *checkpoint.Halt) hclog.Logger {
	if h.Table == "" {
		return log
	}
	return log.With("table", h.Table)
}
