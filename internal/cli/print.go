package cli

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mattn/go-runewidth"

	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/value"
)

// layout prints the outcome of one statement in one format.
type layout interface {
	row([]value.Value)
	end(affected *int64)
}

func newLayout(out io.Writer, format string, columns []string) layout {
	switch format {
	case "json":
		return newJSONLayout(out, columns)
	case "csv":
		return newCSVLayout(out, columns)
	}
	return newTableLayout(out, columns)
}

// printer prints the replies to a script.
type printer struct {
	out    *bufio.Writer
	format string
	layout layout
	values []value.Value
}

func newPrinter(out io.Writer, format string) *printer {
	return &printer{out: bufio.NewWriter(out), format: format}
}

func (p *printer) receive(r *control.Reply) error {
	if p.layout == nil {
		p.values = make([]value.Value, len(r.Columns))
		p.layout = newLayout(p.out, p.format, r.Columns)
	}
	for rest := r.Rows; len(rest) > 0; {
		for i := range p.values {
			p.values[i], rest = value.Unpack(rest)
		}
		p.layout.row(p.values)
	}
	if r.Ended {
		p.layout.end(r.Affected)
		p.layout = nil
	}
	return p.out.Flush()
}

type jsonLayout struct {
	out  io.Writer
	keys jsonrow.Keys
	line []byte
}

func newJSONLayout(out io.Writer, columns []string) layout {
	return &jsonLayout{out: out, keys: jsonrow.New(columns)}
}

func (l *jsonLayout) row(values []value.Value) {
	l.line = l.keys.Append(l.line[:0], values)
	fmt.Fprintf(l.out, "%s\n", l.line)
}

func (l *jsonLayout) end(affected *int64) {
	if affected != nil {
		fmt.Fprintf(l.out, "{\"affected\":%d}\n", *affected)
	}
}

// csvLayout writes NULL as nothing and the empty string as "", as PostgreSQL's COPY does.
type csvLayout struct {
	out     io.Writer
	hasRows bool
}

func newCSVLayout(out io.Writer, columns []string) layout {
	l := &csvLayout{out, len(columns) > 0}
	var header []value.Value
	for _, name := range columns {
		header = append(header, value.NewText(name))
	}
	if l.hasRows {
		l.row(header)
	}
	return l
}

func (l *csvLayout) row(values []value.Value) {
	fields := make([]string, len(values))
	for i, v := range values {
		fields[i] = v.String()
		if !v.IsNull() && (fields[i] == "" || strings.ContainsAny(fields[i], ",\"\r\n")) {
			fields[i] = `"` + strings.ReplaceAll(fields[i], `"`, `""`) + `"`
		}
	}
	fmt.Fprintln(l.out, strings.Join(fields, ","))
}

func (l *csvLayout) end(affected *int64) {
	if affected != nil && !l.hasRows {
		fmt.Fprintf(l.out, "affected\n%d\n", *affected)
	}
}

// alignedRows is how many rows are held to find the columns' widths.
const alignedRows = 1000

type tableLayout struct {
	out     io.Writer
	widths  []int
	numeric []bool
	held    [][]string
	rows    int
	headed  bool
}

func newTableLayout(out io.Writer, columns []string) *tableLayout {
	l := &tableLayout{out: out, widths: make([]int, len(columns)), numeric: make([]bool, len(columns))}
	l.hold(slices.Clone(columns))
	return l
}

func (l *tableLayout) hold(cells []string) {
	for i := range cells {
		cells[i] = printable(cells[i])
		l.widths[i] = max(l.widths[i], runewidth.StringWidth(cells[i]))
	}
	l.held = append(l.held, cells)
}

func (l *tableLayout) row(values []value.Value) {
	cells := make([]string, len(values))
	for i, v := range values {
		cells[i] = v.String()
		if v.IsNull() {
			cells[i] = "NULL"
		}
		l.numeric[i] = l.numeric[i] || v.Kind() >= value.Int && v.Kind() <= value.Decimal
	}
	l.hold(cells)
	l.rows++
	if len(l.held) > alignedRows {
		l.flush()
	}
}

func (l *tableLayout) flush() {
	for _, cells := range l.held {
		rule := make([]string, len(cells))
		for i, cell := range cells {
			rule[i] = strings.Repeat("-", l.widths[i])
			switch {
			case l.numeric[i]:
				cells[i] = runewidth.FillLeft(cell, l.widths[i])
			case i < len(cells)-1:
				cells[i] = runewidth.FillRight(cell, l.widths[i])
			default: // nothing follows the last column, so its rule need not wrap with it
				rule[i] = rule[i][:min(l.widths[i], 80)]
			}
		}
		fmt.Fprintln(l.out, strings.Join(cells, " | "))
		if !l.headed {
			l.headed = true
			fmt.Fprintln(l.out, strings.Join(rule, "-+-"))
		}
	}
	l.held = l.held[:0]
}

func (l *tableLayout) end(affected *int64) {
	if len(l.widths) > 0 {
		l.flush()
	}
	if affected != nil {
		fmt.Fprintf(l.out, "%s affected\n", plural(*affected, "row"))
	} else {
		fmt.Fprintf(l.out, "(%s)\n", plural(l.rows, "row"))
	}
}
