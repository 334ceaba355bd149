package upstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// findBatch bounds the keys of a statement. With many more, planners give up on the index.
const findBatch = 200

// sourceKey has, for each column of a key, the texts that the source may hold it as. None stands for NULL.
type sourceKey [][]string

// lookup finds the rows of one batch of keys.
type lookup func(ctx context.Context, q *Query, keys []sourceKey, p *page) error

func find(ctx context.Context, q *Query, keys [][]value.Value, visit Visitor, look lookup) error {
	if len(q.Key) == 0 {
		return errors.New("rows cannot be looked up without a key")
	}
	p, err := newPage(q, visit)
	if err != nil {
		return err
	}
	var possible []sourceKey
	for _, key := range keys {
		texts, err := toSourceKey(q, key)
		if errors.Is(err, errUnfit) {
			continue
		}
		if err != nil {
			return err
		}
		possible = append(possible, texts)
	}
	for batch := range slices.Chunk(possible, findBatch) {
		if err := look(ctx, q, batch, p); err != nil {
			return err
		}
	}
	return p.flush()
}

// toSourceKey returns errUnfit for a key that no row can have.
func toSourceKey(q *Query, key []value.Value) (sourceKey, error) {
	texts := make(sourceKey, len(q.Key))
	for i, at := range q.Key {
		if key[i].IsNull() {
			continue
		}
		f := q.Fields[at]
		var err error
		if texts[i], err = sourceTexts(f.Column, key[i]); err != nil {
			return nil, fmt.Errorf("column %q of type %s, read as %s: %w", f.Column.Name, f.Column.SourceType, f.Type, err)
		}
	}
	return texts, nil
}

func (r *reader) lookUp(ctx context.Context, q *Query, keys []sourceKey, p *page) error {
	if len(q.Key) == 1 && !slices.ContainsFunc(keys, func(key sourceKey) bool { return key[0] == nil }) {
		// One list is planned much faster than as many alternatives.
		var all []string
		for _, key := range keys {
			all = append(all, key[0]...)
		}
		keys = []sourceKey{{all}}
	}
	var args []argument
	var alternatives []string
	for _, key := range keys {
		var terms []string
		for i, texts := range key {
			c := q.Fields[q.Key[i]].Column
			if texts == nil {
				terms = append(terms, r.dialect.quote(c.Name)+" IS NULL")
			} else {
				terms = append(terms, r.dialect.among(&args, c, texts))
			}
		}
		alternatives = append(alternatives, strings.Join(terms, " AND "))
	}
	return r.query(ctx, r.selection(q, nil)+" WHERE "+strings.Join(alternatives, " OR "), args, p.stream)
}
