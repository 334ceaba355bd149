package pipeline

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// halt stops a pipeline. All that it applied before stays, and the rest of what it read is dropped.
func (b *batch) halt(f *feed, state *pipelineState, h *checkpoint.Halt) {
	f.halted, state.Halt = true, h
	f.stopReading()
	b.watch(f)
	b.announce(f, h)
}

func (b *batch) announce(f *feed, h *checkpoint.Halt) {
	b.afterLanding(func() {
		f.update(func(l *liveState) { l.state = halted })
		f.log.Error("the pipeline has halted", haltFields("halted", h)...)
	})
}

// resume ends a halt, once the pipeline has got past its cause.
func (b *batch) resume(f *feed, state *pipelineState) { b.endHalt(f.log, state) }

func (b *batch) endHalt(log hclog.Logger, state *pipelineState) {
	if h := state.Halt; h != nil {
		state.Halt = nil
		// As loud as the halt, so that no level of the log shows one without the other.
		b.afterLanding(func() { log.Warn("the pipeline goes on", haltFields("resumed", h)...) })
	}
}

func haltFields(event string, h *checkpoint.Halt) []any {
	return []any{"event", event, "topic", h.Topic, "partition", h.Partition, "offset", h.Offset, "error", h.Error, "remedy", h.Remedy}
}

// haltFeed halts on what no one event is at fault for.
func (b *batch) haltFeed(f *feed, cause error) {
	if !f.halted {
		b.changes(f.state)
		b.halt(f, f.state, f.sourceHalt(cause))
	}
}

// stopPartition halts one table of a mirror at the delivery's next message, while the others go on.
func (b *batch) stopPartition(d *delivery, state *pipelineState, fault error) {
	f, h := d.feed, d.haltOn(fault)
	f.stopped[d.end.Partition], state.Halt = true, h
	b.watch(f)
	b.announce(f, h)
}

// haltOn describes a halt on the delivery's next message.
func (d *delivery) haltOn(fault error) *checkpoint.Halt {
	m := &d.messages[d.applied]
	return &checkpoint.Halt{
		Topic: d.names[m.topic], Partition: d.end.ID, Offset: m.offset, Error: m.describe(fault), In: new(d.end.Partition),
		Remedy: d.feed.skipCommand(d.end.Partition, m.offset),
	}
}

func (f *feed) skipCommand(in change.Partition, offset int64) string {
	return f.command("skip", append(partitionFlags(in), "--offset", strconv.FormatInt(offset, 10))...)
}

func (m *message) describe(fault error) string {
	text := strings.ToValidUTF8(fault.Error(), "\ufffd")
	if m.line > 0 {
		return fmt.Sprintf("line %d: %s", m.line, text)
	}
	return text
}

func (f *feed) sourceHalt(cause error) *checkpoint.Halt {
	h := &checkpoint.Halt{Topic: strings.Join(f.config.Topics, ","), Partition: -1, Offset: -1, Error: cause.Error(), Remedy: f.command("resume")}
	if lost, ok := errors.AsType[*source.LostError](cause); ok {
		h.Topic, h.Partition, h.Offset = lost.Position.Topic, lost.Position.ID, lost.Position.Offset
		if f.until == nil { // a shadow has no recovery of its own
			h.Error += ". " + f.recoveryAdvice(lost)
		}
		if h.Remedy = f.command("recover"); lost.Compacted {
			h.Remedy = f.command("recover", "--replay")
		}
	}
	if u, ok := errors.AsType[unplaced](cause); ok {
		h.Topic, h.Partition, h.Offset, h.In = u.in.Topic, u.in.ID, u.offset, &u.in
		h.Error, h.Remedy = strings.ToValidUTF8(h.Error, "\ufffd"), f.skipCommand(u.in, u.offset)
	}
	return h
}

// recoveryAdvice says what the remedy for lost messages can give, and what else it takes.
func (f *feed) recoveryAdvice(lost *source.LostError) string {
	rebuilds := recoversByRebuild(f.whole, f.shard.catalog.Load().Catalog, f.config)
	switch {
	case f.whole.Cluster != nil:
		return "The remedy is refused here: " + errRecoverInCluster.Error()
	case rebuilds && lost.Compacted:
		return "The remedy makes the table again from each key's last value in the source, so what only earlier events gave it is lost"
	case rebuilds:
		return "The remedy makes the table again from a new snapshot, which you have to start, so what only earlier events gave it is lost. " +
			"To keep the table and go on without the lost events, use `ingestd offsets reset`"
	case lost.Compacted:
		return "The remedy reads the source again, and deletes the rows that it no longer has"
	}
	return "Rows may be missing, stale or deleted at the source. The remedy mends them from a new snapshot, which you have to start"
}

func partitionFlags(p change.Partition) []string {
	return []string{"--topic", p.Topic, "--partition", strconv.Itoa(int(p.ID))}
}

var plainWord = regexp.MustCompile(`^[\w./:@%+,=-]+$`)

func (f *feed) command(name string, flags ...string) string {
	if f.until != nil && name == "skip" {
		flags = append(flags, "--rebuild")
	}
	return Command(name, f.whole.Path, f.config.Name, flags...)
}

// Command returns a line that a shell reads as a command on a pipeline, whatever the names in it hold.
func Command(name, configPath, pipeline string, flags ...string) string {
	words := append([]string{"-c", configPath, pipeline}, flags...)
	if strings.HasPrefix(pipeline, "-") {
		words = append(append(words[:2], flags...), "--", pipeline)
	}
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return "ingestd " + name + " " + strings.Join(words, " ")
}
