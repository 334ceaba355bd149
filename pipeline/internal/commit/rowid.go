package commit

// Generated keys never go back. They keep up with the clock's microseconds, far above the keys that people choose.

// NextRowID returns a generated key. No two shards of a cluster give the same one.
func (e *Engine) NextRowID() int64 {
	shards := int64(max(e.Catalog().Shards, 1))
	for {
		last := e.rowID.Load()
		next := (last/shards+1)*shards + int64(e.Shard)
		if e.rowID.CompareAndSwap(last, next) {
			return next
		}
	}
}

// LastRowID returns a number below every generated key to come, and below none so far.
func (e *Engine) LastRowID() int64 { return e.rowID.Load() }

// AdvanceRowID brings the generated keys up to the clock.
func (e *Engine) AdvanceRowID() {
	now := e.Now().UnixMicro()
	for {
		last := e.rowID.Load()
		if last >= now || e.rowID.CompareAndSwap(last, now) {
			return
		}
	}
}
