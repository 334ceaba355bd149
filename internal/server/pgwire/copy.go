package pgwire

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

type copyFormat uint8

const (
	copyText copyFormat = iota
	copyCSV
	copyBinary
)

var copyFormats = map[string]copyFormat{"text": copyText, "csv": copyCSV, "binary": copyBinary}

// copyOptions are those of COPY TO, with their defaults filled in.
type copyOptions struct {
	format                   copyFormat
	delimiter, quote, escape byte
	null                     string
	header                   bool
	// quoteAll and quoted are FORCE_QUOTE.
	quoteAll bool
	quoted   []syntax.Ident
}

func (c *conn) readCopy(s *statement, p *commandParser) {
	p.checkSize()
	written := writtenOptions{parser: p, values: map[string]string{}}
	if p.accept("binary") {
		written.add("format", "binary")
	}
	if p.accept("(") {
		s.tree = p.query()
		p.expect(")")
	} else {
		c.readCopyTable(s, p)
	}
	switch p.acceptAny("to stdout", "to", "from") {
	case "to":
		p.fail(sqlerr.NotSupported, `COPY writes only TO STDOUT: use psql's \copy for a file`)
	case "from":
		p.fail(sqlerr.NotSupported, "COPY FROM is not supported: use INSERT")
	case "":
		p.unexpected("TO STDOUT")
	}
	p.accept("with")
	if p.accept("(") {
		for more := true; more; more = p.accept(",") {
			written.readOption()
		}
		p.expect(")")
	} else {
		for !p.atEnd() {
			written.readOldOption()
		}
	}
	options := written.check()
	s.command = func(running *portal, last bool) (string, error) {
		w := &copyWriter{conn: c, copyOptions: options}
		if err := c.runPrepared(running.prepared, running.values, w, last); err != nil {
			return "", err
		}
		running.affected = w.rows
		w.finish()
		return copyTag, nil
	}
}

// readCopyTable gives the statement the query that a table and its list of columns stand for.
func (c *conn) readCopyTable(s *statement, p *commandParser) {
	table := p.table()
	selecting := func(names []syntax.Ident) *syntax.Select {
		query := &syntax.Select{From: table}
		for _, name := range names {
			query.Items = append(query.Items, syntax.SelectItem{Expr: &syntax.ColumnRef{At: name.At, Name: name}})
		}
		return query
	}
	if names := optionalList(p, p.identifier); names != nil {
		s.tree = selecting(names)
		return
	}
	// Without a list, generated columns are left out, so that the output can be copied into a table like this one.
	s.resolve = func(s *statement) error {
		all, err := c.Database.Prepare(selectAll(table), nil, client{c})
		if err != nil {
			return err
		}
		var names []syntax.Ident
		for _, column := range all.Columns {
			generates := func(t *catalog.Table) bool {
				return slices.ContainsFunc(t.Columns, func(stored catalog.Column) bool { return stored.Name == column.Name && stored.Generated != "" })
			}
			if !slices.ContainsFunc(all.Tables(), generates) {
				names = append(names, syntax.Ident{At: table.At, Name: column.Name, Quoted: true})
			}
		}
		s.tree = selecting(names)
		return nil
	}
}

func selectAll(table *syntax.Table) *syntax.Select {
	return &syntax.Select{From: table, Items: []syntax.SelectItem{{Expr: &syntax.Star{At: table.At}}}}
}

// writtenOptions are the options of COPY as they were given.
type writtenOptions struct {
	parser *commandParser
	values map[string]string
	// quoted is nil for FORCE_QUOTE *.
	quoted []syntax.Ident
}

func (o *writtenOptions) add(name, value string) {
	if o.has(name) {
		o.parser.fail(sqlerr.Syntax, "conflicting or redundant options")
	}
	o.values[name] = value
}

func (o *writtenOptions) has(name string) bool {
	_, ok := o.values[name]
	return ok
}

// readOption reads one of those in parentheses.
func (o *writtenOptions) readOption() {
	p := o.parser
	switch name := p.acceptAny("format", "delimiter", "null", "quote", "escape", "encoding", "header", "force_quote"); {
	case name == "":
		p.unexpected("an option of COPY TO")
	case name == "header" && (p.Is(",") || p.Is(")")):
		o.add(name, on)
	case name == "force_quote":
		o.add(name, "")
		if !p.accept("*") {
			p.expect("(")
			o.quoted = commaList(p, p.identifier)
			p.expect(")")
		}
	default:
		o.add(name, p.settingValue())
	}
}

// readOldOption reads one in the syntax from before PostgreSQL 9.0, which many clients still send.
func (o *writtenOptions) readOldOption() {
	p := o.parser
	switch name := p.acceptAny("binary", "csv", "header", "delimiter", "null", "quote", "escape", "encoding", "force quote"); name {
	case "":
		p.unexpected("an option of COPY TO")
	case "binary", "csv":
		o.add("format", name)
	case "header":
		o.add(name, on)
	case "force quote":
		o.add("force_quote", "")
		if !p.accept("*") {
			o.quoted = commaList(p, p.identifier)
		}
	default:
		p.accept("as")
		o.add(name, p.stringConstant())
	}
}

// character returns an option that is one byte.
func (o *writtenOptions) character(name string, otherwise byte) byte {
	if !o.has(name) {
		return otherwise
	}
	if len(o.values[name]) != 1 {
		o.parser.fail(sqlerr.NotSupported, "COPY %s must be a single one-byte character", name)
		return otherwise
	}
	return o.values[name][0]
}

// check refuses options that do not go together, or whose output could not be read back.
func (o *writtenOptions) check() copyOptions {
	p := o.parser
	format, known := copyFormats[cmp.Or(o.values["format"], "text")]
	header, isFlag := acceptFlag(cmp.Or(o.values["header"], off))
	_, isUTF8 := acceptEncoding(cmp.Or(o.values["encoding"], "UTF8"))
	options := copyOptions{format: format, delimiter: '\t', null: `\N`, header: header == on, quoted: o.quoted}
	if format == copyCSV {
		options.delimiter, options.null = ',', ""
	}
	if o.has("null") {
		options.null = o.values["null"]
	}
	options.delimiter = o.character("delimiter", options.delimiter)
	options.quote = o.character("quote", '"')
	options.escape = o.character("escape", options.quote)
	options.quoteAll = o.has("force_quote") && o.quoted == nil
	delimiter := string(options.delimiter)
	switch {
	case !known:
		p.fail(sqlerr.InvalidParameter, "COPY format %.40q not recognized", o.values["format"])
	case !isFlag:
		p.fail(sqlerr.Syntax, "header requires a Boolean value")
	case !isUTF8:
		p.fail(sqlerr.NotSupported, "COPY writes only UTF8")
	case format == copyBinary && (o.has("delimiter") || o.has("null")):
		p.fail(sqlerr.Syntax, "cannot specify DELIMITER or NULL in BINARY mode")
	case format == copyBinary && options.header:
		p.fail(sqlerr.NotSupported, "cannot specify HEADER in BINARY mode")
	case format != copyCSV && (o.has("quote") || o.has("escape") || o.has("force_quote")):
		p.fail(sqlerr.NotSupported, "QUOTE, ESCAPE and FORCE_QUOTE are available only in CSV mode")
	case strings.ContainsAny(delimiter+options.null, "\r\n"):
		p.fail(sqlerr.InvalidParameter, "COPY delimiter and null representation cannot use newline or carriage return")
	case format == copyText && strings.ContainsAny(delimiter, `\.abcdefghijklmnopqrstuvwxyz0123456789`): // each means something after a backslash
		p.fail(sqlerr.InvalidParameter, "COPY delimiter cannot be %q", delimiter)
	case format == copyCSV && options.delimiter == options.quote:
		p.fail(sqlerr.InvalidParameter, "COPY delimiter and quote must be different")
	case strings.Contains(options.null, delimiter), format == copyCSV && strings.IndexByte(options.null, options.quote) >= 0:
		p.fail(sqlerr.NotSupported, "COPY delimiter and quote must not appear in the NULL specification")
	}
	return options
}
