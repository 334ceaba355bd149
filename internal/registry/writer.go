package registry

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

// maxDepth is how deep records, lists and maps may nest.
const maxDepth = 100

var (
	errTooLarge = fmt.Errorf("as JSON it is over the limit of %d MiB", change.MaxMessageBytes>>20)
	errTooDeep  = fmt.Errorf("it nests deeper than the limit of %d", maxDepth)
)

// writer builds JSON. Every value writes something, and callers check before each,
// so the limit on its size also bounds the work that any body can ask for.
type writer struct {
	buf   []byte
	depth int
}

func (w *writer) check() error {
	switch {
	case len(w.buf) > change.MaxMessageBytes:
		return errTooLarge
	case w.depth > maxDepth:
		return errTooDeep
	}
	return nil
}

func (w *writer) raw(s string) { w.buf = append(w.buf, s...) }

func (w *writer) open(bracket byte) {
	w.buf = append(w.buf, bracket)
	w.depth++
}

func (w *writer) close(bracket byte) {
	w.buf = append(w.buf, bracket)
	w.depth--
}

// next goes before each member or element.
func (w *writer) next() {
	if last := w.buf[len(w.buf)-1]; last != '{' && last != '[' {
		w.buf = append(w.buf, ',')
	}
}

// label begins a member whose name labelOf has quoted.
func (w *writer) label(label string) {
	w.next()
	w.raw(label)
}

func labelOf(name string) string { return quote(name) + ":" }

func quote(s string) string { return string(value.AppendQuoted(nil, s)) }

func (w *writer) int(n int64) { w.buf = strconv.AppendInt(w.buf, n, 10) }

func (w *writer) bool(b bool) { w.buf = strconv.AppendBool(w.buf, b) }

func (w *writer) float(f float64, bits int) {
	switch {
	case math.IsNaN(f):
		w.raw(`"NaN"`)
	case math.IsInf(f, 1):
		w.raw(`"Infinity"`)
	case math.IsInf(f, -1):
		w.raw(`"-Infinity"`)
	case f == 0 || 1e-6 <= math.Abs(f) && math.Abs(f) < 1e21:
		w.buf = strconv.AppendFloat(w.buf, f, 'f', -1, bits)
	default:
		w.buf = strconv.AppendFloat(w.buf, f, 'e', -1, bits)
	}
}

// number writes text as a value of a numeric Connect type. If it returns false, the
// caller must discard what was written.
func (w *writer) number(kind, text string) bool {
	switch kind {
	case "int8", "int16", "int32", "int64":
		n, err := strconv.ParseInt(text, 10, 64)
		w.int(n)
		return err == nil
	case "float", "double":
		bits := 64
		if kind == "float" {
			bits = 32
		}
		f, err := strconv.ParseFloat(text, bits)
		w.float(f, bits)
		return err == nil
	}
	return false
}

// text leaves invalid UTF-8 for the decoder to refuse, in the columns that it reads.
func (w *writer) text(s string) error {
	const escapeBytes = len(`\u0000`)
	// Escapes can make a string six times longer, so measure one that might not fit.
	if room := change.MaxMessageBytes - len(w.buf); len(s) > room/escapeBytes {
		for i := range len(s) {
			room--
			if s[i] < ' ' && s[i] != '\n' && s[i] != '\r' && s[i] != '\t' {
				room -= escapeBytes - 1
			}
		}
		if room < 0 {
			return errTooLarge
		}
	}
	w.buf = value.AppendQuoted(w.buf, s)
	return nil
}

func (w *writer) bytes(b []byte) {
	w.buf = append(w.buf, '"')
	w.buf = base64.StdEncoding.AppendEncode(w.buf, b)
	w.buf = append(w.buf, '"')
}

// fieldError names the innermost field that a body went wrong in.
type fieldError struct {
	field string
	err   error
}

func (e *fieldError) Error() string { return fmt.Sprintf("field %q: %v", e.field, e.err) }

func (e *fieldError) Unwrap() error { return e.err }

func inField(name string, err error) error {
	if errors.As(err, new(*fieldError)) {
		return err
	}
	return &fieldError{name, err}
}
