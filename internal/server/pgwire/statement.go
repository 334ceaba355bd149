package pgwire

import (
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

// maxStatements bounds the trees of one message, which are all parsed before any runs.
const maxStatements = 100_000

// statement is SQL for the database, a command that the session answers, or with neither an empty query.
// DECLARE and COPY are commands that also have SQL.
type statement struct {
	// text is all that came in the message.
	text string

	tree     syntax.Statement
	prepared *session.Prepared

	// command gives any rows to the connection's rowWriter. last is as for run.
	command func(running *portal, last bool) (tag string, err error)
	// leavesFailure says that it may run in a failed transaction.
	leavesFailure bool
	// resolve, unless nil, looks up what a command refers to. It runs again, on a copy, for each Bind.
	resolve func(*statement) error
	// executes is the statement that an EXECUTE names, and fetches the cursor of a FETCH.
	executes *statement
	fetches  *portal

	// params are the OIDs that the client knows paramTypes by.
	params     []uint32
	paramTypes []value.Type
	columns    []plan.Column
}

// split parses all the statements of a text.
func (c *conn) split(text string) (all []*statement, err error) {
	if err := checkText(text); err != nil {
		return nil, err
	}
	c.text = text
	pos := 0
	for {
		first, err := syntax.Lex(text, pos)
		switch {
		case err != nil || first.Kind == syntax.EndToken:
			return all, err
		case first.Is(";"):
			pos = first.End
			continue
		case len(all) == maxStatements:
			return nil, sqlerr.At(first.Pos, sqlerr.LimitExceeded, "a message can have at most %d statements", maxStatements)
		}
		s := &statement{text: text}
		if pos, err = c.read(s, first, pos); err != nil {
			return nil, err
		}
		all = append(all, s)
	}
}

// read parses the statement from start on, and returns where it ends.
func (c *conn) read(s *statement, first syntax.Token, start int) (end int, err error) {
	end, err = c.readCommand(s, first)
	if s.command != nil || err != nil {
		return end, err
	}
	if s.tree, err = syntax.ParseAt(s.text, start); err != nil {
		return 0, err
	}
	return s.tree.Head().End, nil
}

// prepare settles the statement's parameters and columns. declared has the types that the client gave, or zeros.
func (c *conn) prepare(s *statement, declared []uint32) (err error) {
	if err := c.checkNotAborted(s); err != nil {
		return err
	}
	types := make([]value.Type, len(declared))
	for i, oid := range declared {
		var known bool
		types[i], known = typeOfOID(oid)
		if !known {
			return sqlerr.New(sqlerr.NotSupported, "parameter $%d: the type with OID %d is not supported", i+1, oid)
		}
	}
	if s.resolve != nil {
		if err := s.resolve(s); err != nil {
			return err
		}
	}
	if s.tree != nil {
		if s.prepared, err = c.prepareTree(s, types); err != nil {
			return err
		}
		types = s.prepared.Params
		if len(s.prepared.Columns) > maxColumns {
			return sqlerr.New(sqlerr.LimitExceeded, "a result can have at most %d columns", maxColumns)
		}
		if s.command == nil {
			s.columns = s.prepared.Columns
		}
	}
	s.paramTypes = make([]value.Type, len(types))
	s.params = make([]uint32, len(types))
	for i, t := range types {
		s.params[i] = wiretype.Of(t).ID()
		if i < len(declared) && declared[i] != 0 && declared[i] != unknownOID {
			s.params[i] = declared[i]
		}
		s.paramTypes[i], _ = typeOfOID(s.params[i]) // as in PostgreSQL, a parameter has no bounds
	}
	return nil
}

func (c *conn) prepareTree(s *statement, types []value.Type) (*session.Prepared, error) {
	if s.command != nil { // which may have made its tree from more than the text
		return c.Database.Prepare(s.tree, types, client{c})
	}
	return c.Database.PrepareText(s.text, s.tree, types, client{c})
}

func (s *statement) writes() bool {
	if s.executes != nil {
		return s.executes.writes()
	}
	return s.prepared != nil && s.prepared.Writes
}

// verb is the start of the command tag of a statement that has a tree.
func (s *statement) verb() string {
	switch s.tree.(type) {
	case *syntax.Insert:
		return insertTag
	case *syntax.Update:
		return updateTag
	case *syntax.Delete:
		return deleteTag
	case *syntax.Merge:
		return mergeTag
	case *syntax.Explain:
		return "EXPLAIN"
	}
	return selectTag
}
