package pgwire

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// savepoint is what a connection restores at ROLLBACK TO. The session.Transaction has one for each, at the same index.
type savepoint struct {
	name     string
	settings changedSettings
	// lastPortal is the serial number of the last portal that was opened before it.
	lastPortal int64
	weight     int64
}

func (c *conn) addSavepoint(name string) error {
	const overhead = 256
	if !c.tx.explicit {
		return outsideBlock("SAVEPOINT")
	}
	s := savepoint{name: name, settings: c.settings.clone(), lastPortal: c.lastPortal}
	s.weight = int64(overhead + len(name) + s.settings.size())
	if err := c.retain(s.weight); err != nil {
		return err
	}
	c.tx.savepoints = append(c.tx.savepoints, s)
	if c.tx.work != nil {
		c.tx.work.Savepoint()
	}
	return nil
}

// findSavepoint returns the index of the latest one with a name.
func (c *conn) findSavepoint(command, name string) (int, error) {
	if !c.tx.explicit {
		return 0, outsideBlock(command)
	}
	for i, s := range slices.Backward(c.tx.savepoints) {
		if s.name == name {
			return i, nil
		}
	}
	return 0, sqlerr.New(undefinedSavepoint, "savepoint %q does not exist", name)
}

func (c *conn) releaseSavepoint(name string) error {
	n, err := c.findSavepoint("RELEASE SAVEPOINT", name)
	if err != nil {
		return err
	}
	c.keepSavepoints(n)
	if c.tx.work != nil {
		c.tx.work.Release(n)
	}
	return nil
}

func (c *conn) rollbackToSavepoint(name string) error {
	n, err := c.findSavepoint("ROLLBACK TO SAVEPOINT", name)
	if err != nil {
		return err
	}
	if c.tx.work != nil {
		if err := c.canceler.finish(c.tx.work.RollbackTo(c.startStatement(), n)); err != nil {
			return err
		}
	}
	s := c.tx.savepoints[n]
	c.keepSavepoints(n + 1)
	c.settings.restore(s.settings.clone())
	c.dropPortals(func(p *portal) bool { return p.serial > s.lastPortal })
	c.tx.failed = false
	return nil
}

// keepSavepoints forgets all but the first few.
func (c *conn) keepSavepoints(count int) {
	for _, s := range c.tx.savepoints[count:] {
		c.retained -= s.weight
	}
	c.tx.savepoints = slices.Delete(c.tx.savepoints, count, len(c.tx.savepoints))
}
