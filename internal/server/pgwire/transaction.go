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
	work *session.Transaction
}

var errFailedTransaction = sqlerr.New(failedTransaction, "current transaction is aborted, commands ignored until end of transaction block")

// checkNotAborted refuses all but COMMIT and ROLLBACK in a failed transaction.
func (c *conn) checkNotAborted(s *statement) error {
	if c.tx.failed && !s.endsTransaction {
		return errFailedTransaction
	}
	return nil
}

// runPrepared runs a statement in the database. last says that no other follows before the client's turn.
func (c *conn) runPrepared(p *session.Prepared, params []value.Value, last bool) error {
	switch {
	case p.Writes && !c.mayWrite():
		return c.notGranted()
	case p.Writes && c.setting(readOnly) == on:
		return sqlerr.New(readOnlyTransaction, "cannot write in a read-only transaction")
	}
	ctx := c.startStatement()
	if c.tx.work == nil {
		if last && !c.tx.explicit {
			return c.canceler.finish(c.Database.Run(ctx, p, params, &c.rows))
		}
		level := c.setting(isolation)
		// A read-only transaction has nothing to validate at commit, so it need not track its reads.
		c.tx.readOnly = c.setting(readOnly) == on
		strict := (level == repeatableRead || level == serializable) && !c.tx.readOnly
		work, err := c.Database.Begin(ctx, strict)
		if err != nil {
			return c.canceler.finish(err)
		}
		c.tx.work = work
	}
	c.tx.writes = c.tx.writes || p.Writes
	return c.canceler.finish(c.tx.work.Run(ctx, p, params, &c.rows))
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
func (c *conn) abort() {
	explicit := c.tx.explicit
	c.rollback()
	c.tx.explicit, c.tx.failed = explicit, explicit
}

func (c *conn) endTransaction(committed bool) {
	if c.tx.work != nil {
		_ = c.tx.work.Close() // releasing a snapshot changes no outcome
	}
	c.tx = transaction{}
	c.settings.end(committed)
	for name := range c.portals {
		c.dropPortal(name)
	}
}

func (c *conn) beginBlock(modes []assignment) error {
	if c.tx.explicit {
		c.warn(activeTransaction, "there is already a transaction in progress")
	}
	c.tx.explicit = true
	return c.assign(modes, true)
}

// endBlock is COMMIT or ROLLBACK, and returns which of them happened.
func (c *conn) endBlock(commit bool) (tag string, err error) {
	if !c.tx.explicit {
		c.warn(noActiveTransaction, "there is no transaction in progress")
	}
	if commit && !c.tx.failed {
		return "COMMIT", c.commit()
	}
	c.rollback()
	return "ROLLBACK", nil
}
