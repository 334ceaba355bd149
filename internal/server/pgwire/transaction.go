package pgwire

import (
	"context"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

// transaction is a block from BEGIN on, or else the implicit one that the next ReadyForQuery ends.
// Its isolation level and access mode are settings.
type transaction struct {
	explicit, failed, writes bool
	// readOnly says that it took its snapshot as one that cannot write, which a later grant does not change.
	readOnly bool
	// work is nil until a statement needs a snapshot.
	work       *session.Transaction
	savepoints []savepoint
}

var errFailedTransaction = sqlerr.New(failedTransaction, "current transaction is aborted, commands ignored until end of transaction block")

// checkNotAborted refuses all but COMMIT and ROLLBACK in a failed transaction.
func (c *conn) checkNotAborted(s *statement) error {
	if c.tx.failed && !s.leavesFailure {
		return errFailedTransaction
	}
	return nil
}

// runPrepared runs a statement in the database. last says that no other follows before the client's turn.
func (c *conn) runPrepared(p *session.Prepared, params []value.Value, out session.Results, last bool) error {
	switch {
	case p.Writes && !c.mayWrite():
		return c.notGranted()
	case p.Writes && c.setting(readOnly) == on:
		return sqlerr.New(readOnlyTransaction, "cannot write in a read-only transaction")
	}
	ctx := c.startStatement()
	var err error
	switch {
	case c.tx.work == nil && last && !c.tx.explicit:
		return c.canceler.finish(c.Database.Run(ctx, p, params, out))
	case c.tx.work == nil:
		err = c.beginWork(ctx)
	case !c.keepsSnapshot():
		err = c.tx.work.Refresh(ctx, p)
	}
	if err == nil {
		c.tx.writes = c.tx.writes || p.Writes
		err = c.tx.work.Run(ctx, p, params, out)
	}
	return c.canceler.finish(err)
}

// keepsSnapshot reports whether all of the transaction's statements read one snapshot.
func (c *conn) keepsSnapshot() bool {
	level := c.setting(isolation)
	return level == repeatableRead || level == serializable
}

func (c *conn) beginWork(ctx context.Context) error {
	// A read-only transaction has nothing to validate at commit, so it need not track its reads.
	onlyReads := c.setting(readOnly) == on
	work, err := c.Database.Begin(ctx, c.keepsSnapshot() && !onlyReads)
	if err != nil {
		return err
	}
	c.tx.work = work
	c.tx.readOnly = onlyReads
	for range c.tx.savepoints {
		work.Savepoint()
	}
	return nil
}

// inBlock reports whether the transaction is known to have more than the present statement.
func (c *conn) inBlock() bool { return c.tx.explicit || c.inScript }

func (c *conn) requireBlock(command string) error {
	if !c.inBlock() {
		return outsideBlock(command)
	}
	return nil
}

func outsideBlock(command string) error {
	return sqlerr.New(noActiveTransaction, "%s can only be used in transaction blocks", command)
}

func (c *conn) notGranted() error {
	return sqlerr.New(readOnlyTransaction, "cannot write: user %q has not been granted writes in the api block", c.user)
}

func (c *conn) startStatement() context.Context {
	return c.canceler.start(c.limit("statement_timeout", c.api.Timeout))
}

// commit ends the transaction, whether or not it fails.
func (c *conn) commit() (err error) {
	switch {
	case !c.tx.writes:
	case !c.mayWrite(): // since a reload
		err = c.notGranted()
	default:
		ctx := c.startStatement()
		err = c.tx.work.Commit(ctx)
		err = c.canceler.finish(err)
	}
	c.endTransaction(err == nil)
	return err
}

func (c *conn) rollback() { c.endTransaction(false) }

// abort gives up the transaction after an error. A block stays, as failed, until the client ends it.
// One with a savepoint keeps its work, for a rollback to that.
func (c *conn) abort() {
	if len(c.tx.savepoints) > 0 {
		c.tx.failed = true
		return
	}
	explicit, modes := c.tx.explicit, c.modes()
	c.rollback()
	if explicit {
		c.tx = transaction{explicit: true, failed: true}
		for _, mode := range modes { // for ROLLBACK AND CHAIN
			c.settings.local[mode.name] = mode.value
		}
	}
}

func (c *conn) endTransaction(committed bool) {
	if c.tx.work != nil {
		_ = c.tx.work.Close() // releasing a snapshot changes no outcome
	}
	c.keepSavepoints(0)
	c.tx = transaction{}
	c.settings.end(committed)
	for name, p := range c.portals {
		p.held = p.held || committed && p.cursor != nil && p.cursor.hold
		if !p.held {
			c.dropPortal(name)
		}
	}
}

func (c *conn) beginBlock(modes []assignment) error {
	if c.tx.explicit {
		c.warn(activeTransaction, "there is already a transaction in progress")
	}
	c.tx.explicit = true
	return c.assign(modes, true)
}

// endBlock is COMMIT or ROLLBACK, and returns which of them happened. chain begins another block with the same modes.
func (c *conn) endBlock(commit, chain bool) (tag string, err error) {
	if chain && !c.tx.explicit {
		return "", outsideBlock("AND CHAIN")
	}
	if !c.tx.explicit {
		c.warn(noActiveTransaction, "there is no transaction in progress")
	}
	modes := c.modes()
	if commit && !c.tx.failed {
		tag, err = "COMMIT", c.commit()
	} else {
		tag = "ROLLBACK"
		c.rollback()
	}
	if chain && err == nil {
		err = c.beginBlock(modes)
	}
	return tag, err
}

func (c *conn) modes() (all []assignment) {
	for _, name := range []string{isolation, readOnly, deferrable} {
		all = append(all, assignment{name: name, value: c.settings.get(name)})
	}
	return all
}
