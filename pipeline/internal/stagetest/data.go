package stagetest

import (
	"fmt"
	"strings"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Write runs a statement as a part of a transaction.
func Write(tx *commit.Tx, sql string) error {
	planned, err := planOf(tx.Planning(), sql)
	if err != nil {
		return err
	}
	tx.ResetEnv()
	if _, err := exec.Write(tx.Env(), tx, planned, nil, func([]value.Value) error { return nil }); err != nil {
		return err
	}
	return tx.FireTriggers()
}

func planOf(planning plan.Context, sql string) (*plan.Statement, error) {
	statements, err := syntax.Parse(sql)
	if err != nil {
		return nil, err
	}
	return plan.Plan(planning, statements[0])
}

// Exec commits a statement.
func (r *Rig) Exec(sql string) {
	r.t.Helper()
	r.Commit(func(tx *commit.Tx) error { return Write(tx, sql) })
}

// Query returns a query's rows, with a comma between two rows and a space between two values.
func (r *Rig) Query(sql string) string {
	r.t.Helper()
	var rows []string
	Must(r.t, r.Read(func(v *commit.View) error {
		planned, err := planOf(plan.Context{Catalog: v.Catalog}, sql)
		if err != nil {
			return err
		}
		return exec.Query(r.NewEnv(r.t.Context()), v, planned, nil, func(values []value.Value) error {
			rows = append(rows, Print(values))
			return nil
		})
	}))
	return strings.Join(rows, ", ")
}

// Print returns a row's values in JSON, with a space between them.
func Print(values []value.Value) string {
	printed := make([]string, len(values))
	for i, v := range values {
		printed[i] = string(value.AppendJSON(nil, v))
	}
	return strings.Join(printed, " ")
}

// Pipeline returns pipeline "p".
func (r *Rig) Pipeline() *route.Pipeline {
	r.t.Helper()
	p, err := r.Config.Pipeline("p")
	Must(r.t, err)
	return route.NewPipeline(r.Config, p, r.Catalog().Pipeline("p"))
}

// Stored returns the committed state and offsets of pipeline "p".
func (r *Rig) Stored() (*checkpoint.Progress, []checkpoint.Offset) {
	r.t.Helper()
	progress, offsets, err := r.Progress(r.Pipeline().ID)
	Must(r.t, err)
	return progress, offsets
}

// Decoder returns a decoder for pipeline "p".
func (r *Rig) Decoder() *decode.Decoder {
	r.t.Helper()
	p := r.Pipeline()
	base, err := route.Await(r.t.Context(), r.Engine, p, func() {})
	Must(r.t, err)
	return decode.New(decode.Options{Engine: r.Engine, Pipeline: p, Base: base, Log: r.Log})
}

// Chunk returns messages at the offsets from 0 on, in a topic's partition 0.
func Chunk(topic string, values ...string) *source.Chunk {
	chunk := &source.Chunk{End: change.Position{Partition: change.Partition{Topic: topic}, Offset: int64(len(values))}}
	for i, v := range values {
		chunk.Messages = append(chunk.Messages, change.Message{Topic: topic, Value: []byte(v), Offset: int64(i), Next: int64(i + 1)})
	}
	return chunk
}

// LargeRow returns a row of table "t" in JSON that fills a decoded batch by itself.
func LargeRow(id int) string {
	return fmt.Sprintf(`{"id":%d,"note":"%s"}`, id, strings.Repeat("x", decode.LargeBatch))
}

// Described returns a Debezium insert into a source table, with its schema. Every column is an integer, and has the value 1.
func Described(table string, columns ...string) string {
	var fields, values []string
	for _, column := range columns {
		fields = append(fields, fmt.Sprintf(`{"type":"int32","optional":%t,"field":%q}`, column != "id", column))
		values = append(values, fmt.Sprintf(`%q:1`, column))
	}
	return fmt.Sprintf(`{"schema":{"type":"struct","fields":[{"type":"struct","field":"after","fields":[%s]}]},`+
		`"payload":{"op":"c","after":{%s},"source":{"schema":"public","table":%q}}}`, strings.Join(fields, ","), strings.Join(values, ","), table)
}
