package dedup

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// cutTrailer splits a row's trailer into the keyspace of the pipeline that wrote it, and the version.
func cutTrailer(trailer []byte) (kv.Keyspace, []byte) {
	if len(trailer) == 0 {
		return kv.State, nil
	}
	return kv.Cut(trailer)
}

// Trailer returns what the row of an event that is applied must end in, or nil. It is valid until the next call.
func (s *Stage) Trailer(spec *Spec, c *Check) []byte {
	if c.unversioned || !spec.InRow {
		return nil
	}
	s.trailer = c.appendNext(spec.Keyspace.Append(s.trailer[:0]))
	return s.trailer
}

func (c *Check) appendNext(dst []byte) []byte {
	if c.encoded != nil {
		return append(dst, c.encoded...)
	}
	return appendVersion(dst, &c.next, c.usualSource)
}

// Commit saves the version of an event that has been applied. stored says that the event
// left a row with the trailer; otherwise the version goes into a version record.
func (s *Stage) Commit(spec *Spec, c *Check, stored bool, pipelines []catalog.Pipeline) {
	if c.unversioned || stored && !c.inRecord && c.foreign == nil {
		return
	}
	key := c.recordKey(spec)
	s.spill(key, c.foreign, false, pipelines)
	switch {
	case !stored:
		s.putVersion(key, c.appendNext(nil), spec.InRow || c.Op == change.Delete)
	case c.inRecord:
		s.txn.Erase(key)
	}
}

func (s *Stage) putVersion(key, encoded []byte, expires bool) {
	s.filter.add(key)
	s.Put(key, Record{Expires: expires, Content: encoded, flags: flagVersion})
}

// spill moves the version in a trailer to a version record of the pipeline that wrote it,
// if that pipeline still exists. The keyspace in key is replaced by that pipeline's.
func (s *Stage) spill(key, trailer []byte, expires bool, pipelines []catalog.Pipeline) {
	keyspace, encoded := cutTrailer(trailer)
	if trailer != nil && slices.ContainsFunc(pipelines, func(p catalog.Pipeline) bool { return p.Keyspace() == keyspace }) {
		_, rest := kv.Cut(key)
		s.putVersion(append(keyspace.Append(nil), rest...), encoded, expires)
	}
}

// KeepTrailer saves the version of a row that leaves its key other than by an event.
// The version record expires like that of any deleted row.
func (s *Stage) KeepTrailer(t *catalog.Table, row []value.Cell, trailer []byte, pipelines []catalog.Pipeline) {
	spec := Spec{Table: t, Columns: t.Columns, Key: t.Key}
	key, _ := spec.AppendRecordKey(nil, row) // a stored row has its key
	s.spill(key, trailer, true, pipelines)
}

// Retire lets the version records of a row that is being purged expire, as after any delete.
func (s *Stage) Retire(t *catalog.Table, row value.Row, pipelines []catalog.Pipeline) error {
	_, trailer := row.CutTrailer()
	owner, _ := cutTrailer(trailer)
	for _, p := range pipelines {
		spec := Spec{Keyspace: p.Keyspace(), Table: t, Columns: t.Columns, Key: t.Key}
		ofOtherTable := p.Table != t.Name && p.Table != ""
		if ofOtherTable || spec.Keyspace == owner {
			continue
		}
		pipeline, err := s.pipeline(spec.Keyspace)
		if err != nil {
			return err
		}
		if !pipeline.versioned {
			continue
		}
		key, _ := spec.AppendRecordKey(nil, row.Cells(nil)) // a stored row has its key
		r, found, err := s.Get(key)
		if err != nil {
			return err
		}
		if found {
			r.Expires = true
			s.Put(key, r)
		}
	}
	return nil
}

// VersionOfRow returns the version that a pipeline has left in a stored row. It has no position if there is none.
func VersionOfRow(keyspace kv.Keyspace, row value.Row) change.Version {
	var v version
	_, trailer := row.CutTrailer()
	if owner, encoded := cutTrailer(trailer); owner == keyspace {
		v.decode(encoded, 0)
	}
	return v.Version
}
