package httpapi

import (
	"encoding/json"
	"net/http"

	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Each response may buffer unreserved bytes freely. Beyond that, all responses in
// flight share a budget of sharedResults times max_result.
const (
	unreserved    = 1 << 20
	sharedResults = 2
)

// addRow appends a row to the body, after a comma unless it is the first of a list or stands alone.
func (c *call) addRow(keys jsonrow.Keys, row []value.Value) error {
	if n := len(c.body); n > 0 && c.body[n-1] != '[' {
		c.body = append(c.body, ',')
	}
	c.body = keys.Append(c.body, row)
	size := int64(len(c.body))
	if size > c.api.MaxResult {
		return newProblem(http.StatusUnprocessableEntity, sqlerr.LimitExceeded, "the result is larger than the max_result of %d bytes; ask for fewer rows or columns", c.api.MaxResult)
	}
	if more := size - unreserved - c.reserved; more > 0 {
		c.reserved += more
		total := c.buffered.Add(more)
		if total > sharedResults*c.api.MaxResult {
			return newProblem(http.StatusServiceUnavailable, sqlerr.OutOfMemory, "too many large results are being sent at once; try again")
		}
	}
	return nil
}

// addJSON appends prefix, and then v as JSON.
func (c *call) addJSON(prefix string, v any) error {
	encoded, err := json.Marshal(v)
	if err != nil {
		return err
	}
	c.body = append(c.body, prefix...)
	c.body = append(c.body, encoded...)
	return nil
}

// end completes the body with suffix and a newline.
func (c *call) end(suffix string) {
	c.body = append(c.body, suffix...)
	c.body = append(c.body, '\n')
}

// endJSON completes the body with v as JSON, between prefix and suffix.
func (c *call) endJSON(prefix string, v any, suffix string) error {
	if err := c.addJSON(prefix, v); err != nil {
		return err
	}
	c.end(suffix)
	return nil
}

// results is a session.Results that gives its rows to a function.
type results struct {
	row      func([]value.Value) error
	affected *int64
}

func (*results) Columns([]plan.Column) error { return nil } // the prepared statement has them

func (r *results) Row(row []value.Value) error { return r.row(row) }

func (r *results) Affected(n int64) error {
	r.affected = &n
	return nil
}
