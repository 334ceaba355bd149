package pgwire

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// There is no pg_catalog. Instead a FROM clause that psql or JDBC is known to send is replaced with
// a list of VALUES that holds the result of its joins, and each phrase that our SQL lacks with a column of
// that list. The rest of the query runs as it was written, so that it is answered rightly or not at all.
//
// The work is done on a query's outline: its tokens, each with a space on either side, and no `pg_catalog.`.
// A space inside a token stands as a zero byte, so that no phrase can match within a client's string.

const maxOutline = 64 << 10

var errCatalogQuery = sqlerr.New(sqlerr.NotSupported, "this query of pg_catalog is not supported: only those by which psql and JDBC list tables, columns and indexes are")

// outline also returns where the statement ends. It is empty for one that is too long or has a bad token.
func outline(text string, pos int) (_ string, end int) {
	var b strings.Builder
	p := &commandParser{text: text, Token: syntax.Token{End: pos}}
	p.next()
	for !p.atEnd() && b.Len() < maxOutline {
		if p.accept("pg_catalog .") {
			continue
		}
		t := p.next()
		if t.Kind != syntax.WordToken && t.Kind != syntax.SignToken {
			t.Text = strings.ReplaceAll(text[t.Pos:t.End], " ", "\x00")
		}
		b.WriteString(" " + t.Text)
	}
	if p.err != nil || !p.atEnd() {
		return "", 0
	}
	return b.String() + " ;", p.Pos
}

// phrase matches SQL in an outline. In it `?` is any one token, and `...` any few.
func phrase(sql string) string {
	tokens, _ := outline(sql, 0)
	return strings.NewReplacer(` \. \. \.`, `(?s:.*?)`, `\?`, `[^ ]+`).Replace(regexp.QuoteMeta(strings.TrimSuffix(tokens, " ;")))
}

type rewrite struct {
	from *regexp.Regexp
	to   string
}

// rewrites takes pairs of a phrase and what stands for it.
func rewrites(pairs ...string) (all []rewrite) {
	for pair := range slices.Chunk(pairs, 2) {
		all = append(all, rewrite{regexp.MustCompile(phrase(pair[0]) + " "), " " + pair[1] + " "})
	}
	return all
}

// fromAny matches a whole FROM clause, and captures the token after it.
func fromAny(clauses ...string) *regexp.Regexp {
	for i, clause := range clauses {
		clauses[i] = phrase(clause)
	}
	return regexp.MustCompile(` from(?:` + strings.Join(clauses, "|") + `) (where |order |\) |;)`)
}

var (
	fromCatalog = regexp.MustCompile(` from pg_\w+ [^(]`)
	qualifier   = regexp.MustCompile(`\b(a|am|c|c2|con|ct|d|dsc|i|n|r|t) \. `)
)

// readIntrospection makes the statement a query of a view if it asks pg_catalog, and returns where it ends, or else zero.
func (c *conn) readIntrospection(s *statement) (end int, err error) {
	query, end := outline(s.text, s.start)
	if !strings.Contains(s.text[min(s.start, end):end], "pg_catalog") || !fromCatalog.MatchString(query) {
		return 0, nil
	}
	s.text = ""
	s.start = 0 // positions in the outline would mislead
	if absent.MatchString(query) {
		s.tree, err = syntax.ParseAt("SELECT NULL, NULL, NULL, NULL WHERE false", 0)
		return end, err
	}
	i := slices.IndexFunc(views, func(v *view) bool { return v.from.MatchString(query) })
	if i < 0 {
		return 0, errCatalogQuery
	}
	for _, r := range slices.Concat(views[i].rewrites, commonRewrites) {
		query = r.from.ReplaceAllLiteralString(query, r.to)
	}
	at := views[i].from.FindStringSubmatchIndex(query)
	if at == nil {
		return 0, errCatalogQuery
	}
	restore := func(part string) string { return strings.ReplaceAll(qualifier.ReplaceAllString(part, ""), "\x00", " ") }
	s.introspection = &introspection{view: views[i], before: restore(query[:at[0]]), after: restore(query[at[2]:])}
	s.volatile = true
	return end, nil
}

// introspection is a query around a view.
type introspection struct {
	view          *view
	before, after string
}

// sql gives the query over the view's rows as they are now.
func (q *introspection) sql(c *conn) (string, error) {
	rows := &viewRows{}
	var names []string
	for column := range strings.FieldsSeq(q.view.columns) {
		name, kind, typed := strings.Cut(column, ":")
		if !typed {
			kind = "text"
		}
		names = append(names, name)
		rows.types = append(rows.types, kind)
	}
	if err := q.view.rows(c, rows); err != nil {
		return "", err
	}
	count := len(rows.literals)
	rows.add(make([]any, len(names))...) // VALUES cannot be empty
	return fmt.Sprintf("%s FROM (SELECT * FROM (VALUES %s) v(%s) LIMIT %d) v %s",
		q.before, strings.Join(rows.literals, ","), strings.Join(names, ","), count, q.after), nil
}

type viewRows struct{ types, literals []string }

// add takes strings, numbers, booleans and nil.
func (r *viewRows) add(cells ...any) {
	literals := make([]string, len(cells))
	for i, cell := range cells {
		literals[i] = "NULL"
		if cell != nil {
			literals[i] = "'" + strings.ReplaceAll(cString(fmt.Sprint(cell)), "'", "''") + "'"
		}
		literals[i] += "::" + r.types[i]
	}
	r.literals = append(r.literals, "("+strings.Join(literals, ",")+")")
}
