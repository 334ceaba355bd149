package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/value"
)

func (a *app) peekCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "peek -c PATH PIPELINE",
		Short: "Print a pipeline's events as ingestd reads them",
		Long: "Print a pipeline's events as ingestd reads them, one JSON object a line. Nothing is stored, and no offset moves.\n" +
			"It stops at the end of the topics, but from the latest offsets it waits for new events. The stored offsets are asked of the running daemon.",
		Example: `  ingestd peek -c ingestd.hcl orders
  ingestd peek -c ingestd.hcl orders --from stored -n 1
  ingestd peek -c ingestd.hcl orders --from latest -n 0`,
		Args: cobra.ExactArgs(1),
	}
	count := c.Flags().UintP("count", "n", 10, "stop after this many lines; 0 for no limit")
	from := choiceFlag(c, "from", "the offsets to start at", "earliest", "stored", "latest")
	return a.configured(c, func(ctx context.Context, c *config.Config, args []string) error {
		p, err := c.Pipeline(args[0])
		if err != nil {
			return usageError{err}
		}
		ctx, stop := untilSignal(ctx)
		defer stop()
		t := &tap{Options: source.Options{
			Source: p.Source, Pipeline: p.Name, Topics: p.Topics, Bounded: from.String() != "latest",
			Log: daemon.NewLogger(config.Log{Level: hclog.Warn, JSON: c.Log.JSON}, a.stderr),
		}}
		switch from.String() {
		case "stored":
			err = t.startAtStored(ctx, c.DataDir)
		case "latest":
			err = t.startAtEnds(ctx)
		}
		if err == nil {
			k := &peeker{config: c, pipeline: p, out: a.stdout, limit: *count, decoders: map[*format.Schema]*rowDecoder{}}
			err = t.each(ctx, k.message)
		}
		if ctx.Err() != nil {
			err = nil // an interrupt is how an endless peek ends
		}
		return err
	})
}

// tap reads a source with no store behind it, and commits nothing.
type tap struct {
	source.Options
	start []change.Position
	// skipTo has the start offsets in files. An offset alone is not enough to seek in a
	// file, so earlier messages are read and skipped.
	skipTo map[change.Partition]int64
}

func (t *tap) spans(ctx context.Context) ([]source.Span, error) {
	opts := t.Options
	opts.Bounded = true
	reader := source.New(opts)
	defer reader.Close()
	return reader.Spans(ctx)
}

func (t *tap) startAtEnds(ctx context.Context) error {
	spans, err := t.spans(ctx)
	for _, span := range spans {
		t.start = append(t.start, span.End)
	}
	return err
}

// startAtStored leaves the data directory alone, since to open it is to write to it.
func (t *tap) startAtStored(ctx context.Context, dataDir string) error {
	t.skipTo = map[change.Partition]int64{}
	err := control.Call(ctx, dataDir, &control.Request{Status: true}, func(reply *control.Reply) error {
		for _, p := range reply.Status.Pipelines {
			for _, stored := range p.Partitions {
				at := (change.Partition{Topic: stored.Topic, ID: stored.Partition})
				switch {
				case p.Name != t.Pipeline:
				case t.Source.Kind == config.File:
					t.skipTo[at] = stored.Offset
				default:
					t.start = append(t.start, change.Position{Partition: at, Offset: stored.Offset})
				}
			}
		}
		return nil
	})
	if errors.Is(err, control.ErrNoDaemon) {
		return errors.New("--from stored asks the daemon for its offsets, and none is running")
	}
	return err
}

// errEnough is how a visitor ends a tap's reading.
var errEnough = errors.New("enough has been read")

// each visits the messages as JSON. One that could not be translated comes as it was, with the reason.
func (t *tap) each(ctx context.Context, visit func(m *change.Message, fault error) error) error {
	reader := source.New(t.Options)
	defer reader.Close()
	if _, err := reader.Start(ctx, t.start); err != nil {
		return err
	}
	var schemas *registry.Client
	var translator *registry.Translator
	if r := t.Source.Registry; r != nil {
		schemas = registry.New(*r, t.Bounded, t.Log)
		translator = schemas.NewTranslator()
	}
	for {
		chunk, err := reader.Read(ctx)
		if err == nil && schemas != nil {
			err = schemas.Fetch(ctx, chunk.Messages)
		}
		for i := 0; err == nil && i < len(chunk.Messages); i++ {
			m := &chunk.Messages[i]
			m.Partition = chunk.End.ID
			if m.Offset < t.skipTo[chunk.End.Partition] {
				continue
			}
			plain := m
			fault := error(nil)
			if translator != nil {
				plain, fault = translator.Translate(m)
				if fault != nil {
					plain = m
				}
			}
			err = visit(plain, fault)
		}
		if errors.Is(err, io.EOF) || errors.Is(err, errEnough) {
			return nil
		} else if err != nil {
			return err
		}
		if chunk.Release != nil {
			chunk.Release()
		}
	}
}

// peeker prints a pipeline's messages.
type peeker struct {
	config         *config.Config
	pipeline       *config.Pipeline
	out            io.Writer
	printed, limit uint
	describer      *format.Describer
	// decoders caches a decoder for each schema of a mirror. Any other pipeline has
	// one, under the nil key.
	decoders map[*format.Schema]*rowDecoder
}

type rowDecoder struct {
	*format.Decoder
	columns []catalog.Column
}

// maxPeekedSchemas bounds a peeker's decoders, for a source whose schemas never repeat.
const maxPeekedSchemas = 1024

func (k *peeker) decoder(m *change.Message) (_ *rowDecoder, err error) {
	p := k.pipeline
	var schema *format.Schema
	if p.Mirror != nil {
		if k.describer == nil {
			k.describer = format.NewDescriber(p.Format)
		}
		if schema, err = k.describer.Describe(m); err != nil {
			return nil, err
		}
	}
	if d := k.decoders[schema]; d != nil {
		return d, nil
	}
	opts := format.Options{Format: p.Format, Rule: p.Rule != "", Placeholder: p.Placeholder, Transactions: true}
	table := k.config.Catalog.Table(p.Table)
	key := p.Key
	if schema != nil {
		name, declared := p.Mirror.Table(schema.Table, schema.Name)
		var given bool
		key, given = p.Mirror.Key(schema.Table, schema.Name)
		if !given {
			key = schema.Key
		}
		opts.Columns = schema.Columns
		if declared {
			table = k.config.Catalog.Table(name)
		}
	}
	if table != nil {
		opts.Columns = table.Visible()
		if !table.Keyless() && (key == nil || !opts.Rule) {
			key = table.Names(table.Key)
		}
	}
	if p.Columns != nil {
		opts.Columns = p.Columns
	}
	for at, column := range opts.Columns {
		if slices.ContainsFunc(key, func(name string) bool { return strings.EqualFold(name, column.Name) }) {
			opts.Key = append(opts.Key, at)
		}
		if opts.Rule {
			opts.Before = append(opts.Before, at)
		}
	}
	if len(k.decoders) >= maxPeekedSchemas {
		clear(k.decoders)
	}
	k.decoders[schema] = &rowDecoder{format.New(opts), opts.Columns}
	return k.decoders[schema], nil
}

// object is a JSON object that is being written, with no closing brace yet.
type object []byte

func (o object) with(name string, json []byte) object {
	if len(o) > 1 {
		o = append(o, ',')
	}
	return append(append(value.AppendQuoted(o, name), ':'), json...)
}

// withText leaves an empty text out.
func (o object) withText(name, text string) object {
	if text == "" {
		return o
	}
	return o.with(name, value.AppendQuoted(nil, strings.ToValidUTF8(text, "\ufffd")))
}

func (o object) withInt(name string, n int64) object {
	return o.with(name, strconv.AppendInt(nil, n, 10))
}

// withRow leaves out the columns that were not sent, and lists those that the source called unavailable.
func (o object) withRow(name string, row value.Row, columns []catalog.Column) object {
	if row == nil {
		return o
	}
	cells := row.Cells(nil)
	values := make([]value.Value, len(cells))
	var unavailable []string
	for at, cell := range cells {
		values[at] = cell.Value(columns[at].Type.Kind)
		if values[at].Kind() == value.Unavailable {
			unavailable = append(unavailable, string(value.AppendQuoted(nil, columns[at].Name)))
		}
	}
	keys := jsonrow.Keys(catalog.Names(columns[:len(values)]))
	o = o.with(name, keys.AppendSelected(nil, values, func(at int) bool { return !values[at].Unsent() }))
	if name == "row" && unavailable != nil {
		o = o.with("unavailable", []byte("["+strings.Join(unavailable, ",")+"]"))
	}
	return o
}

func (k *peeker) message(m *change.Message, err error) error {
	head := object("{").withText("topic", m.Topic).withInt("partition", int64(m.Partition)).withInt("offset", m.Offset)
	if m.Line > 0 {
		head = head.withInt("line", m.Line)
	}
	var d *rowDecoder
	var result *format.Result
	if err == nil {
		d, err = k.decoder(m)
	}
	if err == nil {
		result, err = d.Decode(m)
		head = head.withText("table", result.Table).withText("transaction", result.Transaction)
	}
	switch {
	case result != nil && result.Tombstone && (len(d.columns) == 0 || err == nil && len(result.Events) == 0):
		return k.print(head.withText("op", "tombstone"))
	case err != nil:
		return k.print(head.withText("error", err.Error()))
	case result.Truncate:
		return k.print(head.withText("op", "truncate"))
	case result.Ended != nil:
		counts := object("{")
		for _, table := range slices.Sorted(maps.Keys(result.Ended)) {
			counts = counts.withInt(table, result.Ended[table])
		}
		return k.print(head.withText("op", "commit").with("events", append(counts, '}')))
	case len(result.Events) == 0:
		return k.print(head.withText("op", "none"))
	}
	for _, e := range result.Events {
		op := e.Op.String()
		if result.Tombstone {
			op = "tombstone"
		}
		line := slices.Clone(head).withText("op", op)
		if e.Snapshot {
			line = line.with("snapshot", []byte("true"))
		}
		line = line.withRow("row", e.Row, d.columns)
		line = line.withRow("before", e.Before, d.columns)
		line = line.withRow("other_key", e.Moved, d.columns)
		if err := k.print(line); err != nil {
			return err
		}
	}
	return nil
}

func (k *peeker) print(line object) error {
	if _, err := fmt.Fprintf(k.out, "%s}\n", line); err != nil {
		return err
	}
	k.printed++
	if k.printed == k.limit {
		return errEnough
	}
	return nil
}
