package expr

import (
	"context"
	"io"
	"time"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Env is what an expression is evaluated against.
type Env struct {
	Row, Params []value.Value
	// Now is the statement's time, in microseconds since 1970.
	Now int64
	// Zone is the session's time zone, or nil for UTC.
	Zone *time.Location
	// Session is nil unless the statement comes from a PostgreSQL client.
	Session Session
	// Storage may be nil.
	Storage   Storage
	NextRowID func() int64
	Random    io.Reader
	// Subquery computes the statement's nth subquery for the current row. needles are what an IN looks for.
	Subquery func(n int, needles []*Expr) (value.Value, error)
	// Context, unless nil, cancels the evaluation.
	Context context.Context
	// RefuseLongCalls fails a long call that cannot be cancelled with ErrLongCall, before it starts.
	RefuseLongCalls bool

	// work is what has been charged since the last check for cancellation.
	work int
	// subject is the operand that BETWEEN, IN, CASE or NULLIF is comparing.
	subject value.Value
	// memos and sets have what is computed once for a statement.
	memos map[*Expr]value.Value
	sets  map[*Expr]sortedSet
}

// Session is the client that a statement comes from.
type Session interface {
	User() string
	Database() string
	ProcessID() int32
	MayWrite() bool
	// Zone is nil for UTC.
	Zone() *time.Location
	// SettingNames lists the settings, in lower case.
	SettingNames() []string
	Setting(name string) (string, error)
	// Set is SET, or SET LOCAL.
	Set(name, value string, local bool) error
	// Reset gives a setting the value that the session started with.
	Reset(name string, local bool) error
}

// Storage tells how much the store holds now, for the system catalogs.
type Storage interface {
	// RowCount estimates that of the table with an identifier.
	RowCount(table uint32) (int64, error)
	// DiskUsage estimates the bytes of a table's rows, or of an index.
	DiskUsage(kv.Keyspace) (uint64, error)
}

// EndStatement forgets what has been computed from one statement's parameters and time.
func (env *Env) EndStatement() {
	if env.memos != nil || env.sets != nil {
		clear(env.memos)
		clear(env.sets)
	}
}

// memoised returns a Fixed expression that is computed once for a statement, and not for each row.
func memoised(e *Expr) *Expr {
	once := *e
	once.eval = func(env *Env) (value.Value, error) {
		if v, ok := env.memos[e]; ok {
			return v, nil
		}
		v, err := e.eval(env)
		if err != nil || v.Size() > maxFolded {
			return v, err
		}
		if env.memos == nil {
			env.memos = map[*Expr]value.Value{}
		}
		env.memos[e] = v
		return v, nil
	}
	return &once
}
