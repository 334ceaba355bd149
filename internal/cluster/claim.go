package cluster

import (
	"errors"
	"fmt"
	iofs "io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/snapshot"
)

// termFile, in a shard's folder, has the term in which this daemon last owned it.
const termFile = "TERM"

// claim fences former owners, starts a new term, and puts the newest available state
// in the shard's folder. from names that state: "disk", "snapshot" or "nothing".
//
// The term comes from the offset of the claim's record, which grows with every claim.
// It is also kept above the terms on disk and in the newest snapshot.
func (o *owner) claim(p *publisher, series *snapshot.Series) (term uint64, from string, err error) {
	offset, err := p.commitRecord(keyOwner)
	if err != nil {
		return 0, "", err
	}
	newest, err := series.Newest(p.ctx)
	if err != nil {
		return 0, "", err
	}
	dir := o.node.dir(o.number)
	text, err := os.ReadFile(filepath.Join(dir, termFile))
	if err != nil && !errors.Is(err, iofs.ErrNotExist) {
		return 0, "", err
	}
	diskTerm, parseErr := strconv.ParseUint(string(text), 10, 64)
	term = max(uint64(offset), diskTerm) + 1
	if newest != nil {
		term = max(term, newest.Term+1)
	}
	switch {
	case parseErr == nil && (newest == nil || diskTerm >= newest.Term):
		from = "disk"
	case newest != nil:
		from = "snapshot"
		err = o.discard()
		if err == nil {
			err = series.Restore(p.ctx, newest, dir)
		}
	default:
		// An empty start would silently lose the rows of snapshots that this daemon cannot see.
		var had bool
		had, err = p.hadSnapshot(offset)
		if had {
			err = fmt.Errorf("the shard has had snapshots, but %s has none; every daemon must reach the same ones, or to start again, give the cluster another name", series)
		}
		from = "nothing"
		if err == nil {
			err = errors.Join(o.discard(), durable.MkdirAll(vfs.Default, dir))
		}
	}
	if err != nil {
		return 0, "", err
	}
	file, err := durable.Create(vfs.Default, filepath.Join(dir, termFile), strconv.AppendUint(nil, term, 10))
	if err != nil {
		return 0, "", err
	}
	return term, from, file.Close()
}

// discard removes the shard's folder. It renames it first, so that a crash cannot
// leave a partial shard under the real name.
func (o *owner) discard() error {
	dir := o.node.dir(o.number)
	if err := os.RemoveAll(dir + ".old"); err != nil {
		return err
	}
	if err := os.Rename(dir, dir+".old"); errors.Is(err, iofs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := durable.SyncDir(vfs.Default, filepath.Dir(dir)); err != nil {
		return err
	}
	return os.RemoveAll(dir + ".old")
}
