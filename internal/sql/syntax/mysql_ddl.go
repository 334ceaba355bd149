package syntax

import (
	"slices"
	"strings"
)

// This file reads the little of MySQL's DDL that a mirror follows. MySQL has accepted the
// statement, so nothing here is an error: what is not understood is passed over.

// DDLKind is what a statement does to a table.
type DDLKind uint8

// The kinds of DDL.
const (
	AlterTable DDLKind = iota
	CreateTable
	RenameTable
	DropTable
)

// TableChange is what a DDL statement does to one table.
type TableChange struct {
	Kind DDLKind
	// To is set only for RenameTable.
	Table, To TableName
	// Columns take effect together, so each From is a name from before the statement.
	Columns []ColumnChange
}

// TableName has no Database if the statement gives none.
type TableName struct{ Database, Name string }

// ColumnChange renames a column, or with no From adds one, or with no To drops one.
type ColumnChange struct {
	From, To string
	// Default is what an added column holds in the rows that exist: a String, a Number or Null. It is nil if that is no constant.
	Default *Literal
}

// ParseMySQLDDL returns the changes of one statement.
func ParseMySQLDDL(sql string) []TableChange {
	r := &ddlReader{tokens: lexMySQL(sql)}
	switch {
	case r.accept("alter"):
		r.accept("online")
		r.accept("ignore")
		if r.accept("table") {
			return r.alterTable()
		}
	case r.accept("create", "table"):
		r.accept("if", "not", "exists")
		return []TableChange{{Kind: CreateTable, Table: r.tableName()}}
	case r.accept("rename", "table"), r.accept("rename", "tables"):
		return r.renameTables()
	case r.accept("drop", "table"), r.accept("drop", "tables"):
		return r.dropTables()
	}
	return nil
}

// ddlToken has a word's text in lower case, and a name's spelling apart.
type ddlToken struct {
	token
	name string
}

// lexMySQL is lex, with MySQL's quotes and comments.
func lexMySQL(src string) (tokens []ddlToken) {
	for pos := 0; pos < len(src); {
		rest := src[pos:]
		var t token
		switch c := rest[0]; {
		case isSpace(c):
			pos++
			continue
		case c == '#', strings.HasPrefix(rest, "--"):
			pos = skip(src, pos, func(c byte) bool { return c != '\n' })
			continue
		case strings.HasPrefix(rest, "/*"): // these do not nest
			_, after, _ := strings.Cut(rest[2:], "*/")
			pos = len(src) - len(after)
			continue
		case c == '`':
			t = lexQuoted(src, pos, QuotedToken, "identifier")
		case c == '\'' || c == '"':
			t = lexMySQLString(src, pos)
		case isDigit(c) && lexNumber(src, pos).kind == errorToken, isLetter(c), c == '$': // a name can start with a digit
			end := skip(src, pos, isWordPart)
			t = token{kind: WordToken, text: lower(src[pos:end]), pos: pos, end: end}
		default:
			t = lexToken(src, pos)
		}
		name := t.text
		if t.kind == WordToken {
			name = src[t.pos:t.end]
		}
		tokens = append(tokens, ddlToken{t, name})
		pos = t.end
	}
	return tokens
}

// lexMySQLString gives an error token for a string with a backslash, whose meaning depends on the server's SQL mode.
func lexMySQLString(src string, pos int) token {
	quote := src[pos]
	for end := pos + 1; end < len(src); end++ {
		switch {
		case src[end] == '\\', src[end] == quote && byteAt(src, end+1) == quote:
			end++
		case src[end] != quote:
		case strings.Contains(src[pos:end], `\`):
			return token{kind: errorToken, pos: pos, end: end + 1}
		default:
			return lexQuoted(src, pos, StringToken, "string")
		}
	}
	return token{kind: errorToken, pos: pos, end: len(src)}
}

type ddlReader struct{ tokens []ddlToken }

func (r *ddlReader) peek() ddlToken {
	if len(r.tokens) == 0 {
		return ddlToken{}
	}
	return r.tokens[0]
}

func (r *ddlReader) next() ddlToken {
	t := r.peek()
	r.tokens = r.tokens[min(1, len(r.tokens)):]
	return t
}

// accept takes a run of keywords or signs, whole or not at all.
func (r *ddlReader) accept(texts ...string) bool {
	found := len(r.tokens) >= len(texts) && slices.EqualFunc(r.tokens[:len(texts)], texts, ddlToken.is)
	if found {
		r.tokens = r.tokens[len(texts):]
	}
	return found
}

// items splits the rest at its commas outside parentheses. It ends at a parenthesis that it did not see open.
func (r *ddlReader) items() (items []*ddlReader) {
	start, depth := 0, 0
	for i, t := range r.tokens {
		switch {
		case t.is("("):
			depth++
		case t.is(")") && depth > 0:
			depth--
		case t.is(")"), t.is(";"):
			return append(items, &ddlReader{r.tokens[start:i]})
		case t.is(",") && depth == 0:
			items = append(items, &ddlReader{r.tokens[start:i]})
			start = i + 1
		}
	}
	return append(items, &ddlReader{r.tokens[start:]})
}

func (r *ddlReader) tableName() TableName {
	first := r.next().name
	if r.accept(".") {
		return TableName{Database: first, Name: r.next().name}
	}
	return TableName{Name: first}
}

func (r *ddlReader) renameTables() (changes []TableChange) {
	r.accept("if", "exists")
	for _, item := range r.items() {
		from := item.tableName()
		if item.accept("to") {
			changes = append(changes, TableChange{Kind: RenameTable, Table: from, To: item.tableName()})
		}
	}
	return changes
}

func (r *ddlReader) dropTables() (changes []TableChange) {
	r.accept("if", "exists")
	for _, item := range r.items() {
		changes = append(changes, TableChange{Kind: DropTable, Table: item.tableName()})
	}
	return changes
}

// notColumns are the keywords that make ADD, DROP or RENAME about something else.
var notColumns = []string{"index", "key", "primary", "unique", "foreign", "constraint", "check", "fulltext", "spatial", "partition"}

// aboutColumn takes the keywords before a column's name, and reports whether such a name follows.
func (r *ddlReader) aboutColumn() bool {
	if !r.accept("column") && (slices.ContainsFunc(notColumns, r.peek().is) || r.accept("system", "versioning") || r.accept("period", "for")) {
		return false
	}
	r.accept("if", "exists")
	r.accept("if", "not", "exists")
	return r.peek().name != ""
}

func (r *ddlReader) alterTable() []TableChange {
	r.accept("if", "exists")
	alter := TableChange{Kind: AlterTable, Table: r.tableName()}
	var renames []TableChange
	for _, item := range r.items() {
		switch {
		case item.accept("add"):
			if item.aboutColumn() {
				alter.Columns = append(alter.Columns, item.addedColumns()...)
			}
		case item.accept("drop"):
			if item.aboutColumn() {
				alter.Columns = append(alter.Columns, ColumnChange{From: item.next().name})
			}
		case item.accept("change"), item.accept("rename", "column"):
			if item.aboutColumn() {
				alter.Columns = append(alter.Columns, item.renamedColumn()...)
			}
		case item.accept("rename") && !slices.ContainsFunc(notColumns, item.peek().is):
			item.accept("to")
			item.accept("as")
			renames = append(renames, TableChange{Kind: RenameTable, Table: alter.Table, To: item.tableName()})
		}
	}
	if alter.Columns == nil {
		return renames
	}
	return append([]TableChange{alter}, renames...)
}

func (r *ddlReader) renamedColumn() []ColumnChange {
	from := r.next().name
	r.accept("to")
	if to := r.next().name; to != "" && to != from {
		return []ColumnChange{{From: from, To: to}}
	}
	return nil
}

func (r *ddlReader) addedColumns() (added []ColumnChange) {
	definitions := []*ddlReader{r}
	if r.accept("(") {
		definitions = r.items()
	}
	for _, d := range definitions {
		if name := d.next().name; name != "" {
			added = append(added, ColumnChange{To: name, Default: d.initialValue()})
		}
	}
	return added
}

// initialValue reads a column's definition, from its type on.
func (r *ddlReader) initialValue() *Literal {
	// Under old settings a TIMESTAMP is NOT NULL unless it says otherwise.
	nullable := !r.peek().is("timestamp")
	var given *Literal
	for len(r.tokens) > 0 {
		switch {
		case r.accept("after"):
			r.next()
		case r.accept("auto_increment"), r.accept("serial"), r.accept("as"):
			return nil
		case r.accept("not", "null"), r.accept("primary", "key"):
			nullable = false
		case r.accept("null"):
			nullable = true
		case r.accept("default"):
			if given = r.constant(); given == nil {
				return nil
			}
		default:
			r.next()
		}
	}
	if given == nil && nullable {
		return &Literal{Kind: Null}
	}
	return given
}

func (r *ddlReader) constant() *Literal {
	sign := ""
	if r.accept("-") {
		sign = "-"
	}
	switch t := r.next(); {
	case t.kind == NumberToken:
		return &Literal{Kind: Number, Text: sign + t.text}
	case sign != "":
	case t.kind == StringToken && r.peek().kind != StringToken: // adjacent strings are one
		return &Literal{Kind: String, Text: t.text}
	case t.is("null"):
		return &Literal{Kind: Null}
	case t.is("true"):
		return &Literal{Kind: Number, Text: "1"}
	case t.is("false"):
		return &Literal{Kind: Number, Text: "0"}
	}
	return nil
}
