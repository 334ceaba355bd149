package dedup

import (
	"errors"
	"hash/crc32"

	"github.com/ingestd/ingestd/internal/kv"
)

// pipelineFacts is what holds for all of a pipeline's keys. Times are in Unix milliseconds.
type pipelineFacts struct {
	// since is when the pipeline began to keep versions in this keyspace, by the wall clock.
	since int64
	// failover is the source's time of the first event of its newest log, or zero.
	failover int64
	// hadEvents says that it had applied events by then, and unversioned that no version is known of those.
	hadEvents, unversioned bool
	// versioned says that some key has a version.
	versioned bool
	stored    bool
}

// Start notes whether a pipeline has applied events before the run that is starting.
func (s *Stage) Start(space kv.Keyspace, hadEvents bool) {
	s.hadEvents[space] = hadEvents
	s.forgetFacts()
}

func (s *Stage) forgetFacts() {
	clear(s.pipelines)
	clear(s.tables)
	s.lastTable = nil
}

// pipeline returns a pipeline's facts. They are stored only with the first version or source, so plain rows cost nothing.
func (s *Stage) pipeline(space kv.Keyspace) (*pipelineFacts, error) {
	if facts := s.pipelines[space]; facts != nil {
		return facts, nil
	}
	r, found, err := s.Get(AppendKey(nil, space, kindPipeline, 0))
	if err != nil {
		return nil, err
	}
	var since, failover, flags uint64
	readNumbers(r.Content, &since, &failover, &flags)
	facts := &pipelineFacts{since: int64(since), failover: int64(failover), hadEvents: flags&1 != 0, unversioned: flags&2 != 0, versioned: flags&4 != 0, stored: found}
	if !found { // data format 1 has version records and no facts
		err := s.txn.Scan(kv.Prefix(append(space.Append(nil), byte(kindVersion))), func(_, _ []byte) error { return kv.ErrStop })
		if kv.IgnoreStop(err) != nil {
			return nil, err
		}
		facts.since, facts.hadEvents, facts.versioned = s.now/1000, s.hadEvents[space], errors.Is(err, kv.ErrStop)
		facts.unversioned = facts.hadEvents && !facts.versioned
	}
	s.pipelines[space] = facts
	return facts, nil
}

func (s *Stage) putPipeline(space kv.Keyspace, facts *pipelineFacts) {
	facts.stored = true
	flags := bit(facts.hadEvents) | bit(facts.unversioned)<<1 | bit(facts.versioned)<<2
	s.Put(AppendKey(nil, space, kindPipeline, 0), Record{Content: appendNumbers(nil, uint64(facts.since), uint64(facts.failover), flags)})
}

// noteFailover takes an event at time now for the first of a new log, unless the event before it, at time last, was of an older log still.
func (s *Stage) noteFailover(space kv.Keyspace, facts *pipelineFacts, last, now int64) {
	if last >= facts.failover {
		facts.failover, s.failedOver = now, true
		s.putPipeline(space, facts)
	}
}

type tableID struct {
	space kv.Keyspace
	id    int64
}

// tableFacts is what holds for all the keys of one of a pipeline's tables.
type tableFacts struct {
	id       tableID
	pipeline *pipelineFacts
	// truncate is the version of the last truncate. It has no position if there has been none.
	truncate version
	// source is the first that had an event for the table, and mixed says that another has had one too.
	source uint32
	mixed  bool
	// noBefore is that of the last update, and is kept only under ReadsOldRows.
	noBefore bool
	// snapshot is a hash of the position of the snapshot that the rows began with. resnapshot says that a row has come at another.
	snapshot   uint32
	resnapshot bool
}

func (s *Stage) table(spec *Spec) (*tableFacts, error) {
	id := tableID{spec.Keyspace, spec.Name}
	if s.lastTable == nil || s.lastTable.id != id {
		s.lastTable = s.tables[id]
	}
	if s.lastTable != nil {
		return s.lastTable, nil
	}
	pipeline, err := s.pipeline(spec.Keyspace)
	if err != nil {
		return nil, err
	}
	facts := &tableFacts{id: id, pipeline: pipeline}
	sources, _, err := s.Get(AppendKey(nil, spec.Keyspace, kindTable, spec.Name))
	if err != nil {
		return nil, err
	}
	var source, snapshot, flags uint64
	readNumbers(sources.Content, &source, &snapshot, &flags)
	facts.source, facts.snapshot, facts.mixed, facts.noBefore = uint32(source), uint32(snapshot), flags&1 != 0, flags&2 != 0
	facts.resnapshot = flags&4 != 0
	truncate, found, err := s.Get(AppendKey(nil, spec.Keyspace, kindTruncate, spec.Name))
	if err != nil {
		return nil, err
	}
	if found {
		truncate.Content = append([]byte{}, truncate.Content...) // it outlasts the transaction
		facts.truncate.fromRecord(truncate, false, facts)
	}
	s.tables[id] = facts
	return facts, nil
}

// ErrSecondSnapshot says that a table whose rows cannot be told apart is being sent again.
var ErrSecondSnapshot = errors.New("the source has taken another snapshot")

// learn notes what a message shows of its table.
func (s *Stage) learn(spec *Spec, facts *tableFacts, m *Message) error {
	v, changed := &m.version, false
	switch {
	case v.Source == 0 || v.Source == facts.source || facts.mixed:
	case facts.source == 0:
		facts.source, changed = v.Source, true
	default:
		facts.mixed, changed = true, true
	}
	if spec.ReadsOldRows && m.Update && m.NoBefore != facts.noBefore {
		facts.noBefore, changed = m.NoBefore, true
	}
	if v.Snapshot && v.Position != nil {
		switch snapshot := crc32.ChecksumIEEE(v.Position) | 1; {
		case snapshot == facts.snapshot:
		case facts.snapshot == 0:
			facts.snapshot = snapshot
			changed = true
		case spec.AllowsEqualRows && !spec.MergesSnapshots && !facts.mixed:
			return ErrSecondSnapshot
		case !facts.resnapshot:
			facts.resnapshot = true
			changed = true
		}
	}
	if changed {
		s.putTable(spec, facts)
	}
	return nil
}

func (s *Stage) putTable(spec *Spec, facts *tableFacts) {
	if !facts.pipeline.stored {
		s.putPipeline(spec.Keyspace, facts.pipeline)
	}
	flags := bit(facts.mixed) | bit(facts.noBefore)<<1 | bit(facts.resnapshot)<<2
	s.Put(AppendKey(nil, spec.Keyspace, kindTable, spec.Name), Record{Content: appendNumbers(nil, uint64(facts.source), uint64(facts.snapshot), flags)})
}

// fromRecord reads a version record. byColumn says what the content is in one of data format 1.
func (v *version) fromRecord(r Record, byColumn bool, facts *tableFacts) {
	if r.flags&flagVersion != 0 {
		v.decode(r.Content, facts.source)
		v.deleted = r.Expires
		return
	}
	*v = version{deleted: r.Expires, reopened: r.flags&flagReopened != 0, bare: true}
	v.Snapshot, v.Time = r.flags&flagSnapshot != 0, facts.pipeline.since
	switch {
	case len(r.Content) == 0:
	case byColumn:
		v.value = r.Content
	default:
		v.Position = r.Content
	}
}
