package httpapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"regexp"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

type sqlRequest struct {
	SQL    string            `json:"sql"`
	Params []json.RawMessage `json:"params"`
}

type resultColumn struct {
	Name string     `json:"name"`
	Type value.Type `json:"type"`
}

func (c *call) sql() error {
	body, err := c.readBody()
	if err != nil {
		return err
	}
	request, err := decodeRequest(body)
	if err != nil {
		return err
	}
	parsed, err := syntax.Parse(request.SQL)
	if err != nil {
		return err
	}
	if len(parsed) != 1 {
		return sqlerr.New(sqlerr.Syntax, "sql must have one statement, and has %d", len(parsed))
	}
	if err := c.wait(); err != nil { // first, as the message may be the one that makes a table
		return err
	}
	p, err := c.Database.Prepare(parsed[0], nil, nil)
	if err != nil {
		return err
	}
	if p.Writes && !c.writes {
		return newProblem(http.StatusForbidden, readOnly, "this client may only read; writes = true in the api block or a user block grants more")
	}
	params, err := bind(p.Params, request.Params)
	if err != nil {
		return err
	}
	return c.run(p, params)
}

// readBody requires application/json as a defence against cross-site requests: an HTML
// form cannot send that type, and a script needs a CORS preflight to.
func (c *call) readBody() ([]byte, error) {
	if kind, _, err := mime.ParseMediaType(c.request.Header.Get("Content-Type")); err != nil || kind != "application/json" {
		return nil, newProblem(http.StatusUnsupportedMediaType, protocolViolation, "send the body with Content-Type: application/json")
	}
	tooLarge := newProblem(http.StatusRequestEntityTooLarge, sqlerr.LimitExceeded, "the body is larger than the max_request of %d bytes", c.api.MaxRequest)
	if c.request.ContentLength > c.api.MaxRequest {
		return nil, tooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(c.writer, c.request.Body, c.api.MaxRequest))
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return nil, tooLarge
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, newProblem(http.StatusRequestTimeout, queryCanceled, "the body did not arrive within the timeout of %s", c.api.Timeout)
	case err != nil:
		return nil, newProblem(http.StatusBadRequest, protocolViolation, "the body cannot be read: %v", err)
	default:
		return body, nil
	}
}

// escape matches each escape of JSON. Its group is half of a surrogate pair that lacks the other.
var escape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f])|.)`)

// unicodeText reports whether encoding/json would keep all of the text, and put no U+FFFD in.
func unicodeText(body []byte) bool {
	rest := body
	for {
		at := escape.FindSubmatchIndex(rest)
		if at == nil || at[2] >= 0 {
			return at == nil && utf8.Valid(body)
		}
		rest = rest[at[1]:]
	}
}

func decodeRequest(body []byte) (request sqlRequest, err error) {
	if !unicodeText(body) {
		return request, sqlerr.New(sqlerr.InvalidEncoding, "the body is not valid UTF-8, or has half of a surrogate pair")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&request)
	if err == nil && len(bytes.TrimSpace(body[decoder.InputOffset():])) > 0 {
		err = errors.New("more follows the object")
	}
	if err != nil {
		return request, newProblem(http.StatusBadRequest, protocolViolation, `the body must be like {"sql": "SELECT $1", "params": [1]}: %.200v`, err)
	}
	return request, nil
}

func bind(types []value.Type, given []json.RawMessage) ([]value.Value, error) {
	if len(given) != len(types) {
		return nil, sqlerr.New(sqlerr.UndefinedParameter, "the statement has %d parameters, and params has %d", len(types), len(given))
	}
	params := make([]value.Value, len(given))
	for i, raw := range given {
		var err error
		if params[i], err = readValue(types[i], raw); err != nil {
			return nil, fmt.Errorf("$%d: %w", i+1, err)
		}
	}
	return params, nil
}

// readValue reads what value.AppendJSON writes, and the text of any other scalar.
func readValue(t value.Type, raw json.RawMessage) (value.Value, error) {
	text := string(raw)
	switch {
	case text == "null":
		return value.Value{}, nil
	case t.Kind == value.JSON:
	case t.Kind == value.Array && raw[0] == '[':
		return readArray(t.Element(), raw)
	case raw[0] == '"':
		if err := json.Unmarshal(raw, &text); err != nil {
			return value.Value{}, err
		}
	case raw[0] == '{' || raw[0] == '[':
		return value.Value{}, sqlerr.New(sqlerr.DatatypeMismatch, "an object or an array is no %s; cast the parameter to json or to an array type", t)
	}
	return value.Parse(t, text)
}

func readArray(element value.Type, raw json.RawMessage) (value.Value, error) {
	var packed []byte
	for given := range (jsonscan.Value{Raw: raw}).Elements() {
		if given.Kind() == jsonscan.Array && element.Kind != value.JSON {
			return value.Value{}, value.ErrDimensions
		}
		v, err := readValue(element, given.Raw)
		if err != nil {
			return value.Value{}, err
		}
		if packed = value.Pack(packed, v); len(packed) > value.MaxArrayBytes {
			return value.Value{}, value.ErrArraySize
		}
	}
	return value.FromString(value.Array, value.View(packed)), nil
}

func (c *call) run(p *session.Prepared, params []value.Value) error {
	names := make([]string, len(p.Columns))
	columns := make([]resultColumn, len(p.Columns))
	for i, column := range p.Columns {
		names[i] = column.Name
	}
	keys := jsonrow.New(names)
	for i, key := range keys {
		columns[i] = resultColumn{key, p.Columns[i].Type}
	}
	if err := c.addJSON(`{"columns":`, columns); err != nil {
		return err
	}
	c.body = append(c.body, `,"rows":[`...)
	var unsent error
	out := &results{row: func(row []value.Value) error {
		if unsent == nil {
			unsent = c.addRow(keys, row)
		}
		// A write returns its rows only once it is durable. It must run to its end, so that
		// the client learns that it was applied.
		if p.Writes {
			return nil
		}
		return unsent
	}}
	err := c.Database.Run(c.ctx, p, params, out)
	switch {
	case err != nil:
		return err
	case unsent != nil:
		applied := newProblem(http.StatusUnprocessableEntity, sqlerr.LimitExceeded, "the write was applied, but its rows are too large to send; see max_result")
		applied.Affected = out.affected
		return applied
	case out.affected != nil:
		return c.endJSON(`],"affected":`, *out.affected, "}")
	}
	c.end("]}")
	return nil
}
