package sequence

// nextOfPartitions tries each buffer as far as it goes, and all again for as long as one moves.
// When none can, one whose wait is in vain goes on by one message without what it waits for. Without transactions no batch is on disk.
func (s *Sequencer) nextOfPartitions(facts *Facts) *Unit {
	b := s.firstUntried()
	if b == nil && s.progressed {
		s.Retry()
		b = s.firstUntried()
	}
	if b != nil {
		return &Unit{Span: Span{Batch: b.batches[0].batch, From: b.head.message, To: b.batches[0].Messages}}
	}
	if facts.Stalled {
		return nil
	}
	for _, b := range s.buffers {
		if b.state == blocked && (facts.Exhausted || s.waitsInVain(b, facts)) {
			b.state = forced
			b.lastProgress = facts.Now
			b.ends = nil
			return &Unit{Span: Span{Batch: b.batches[0].batch, From: b.head.message, To: b.head.message + 1}, NoWait: true}
		}
	}
	return nil
}

func (s *Sequencer) firstUntried() *buffer {
	for _, b := range s.buffers {
		if b.state == untried {
			return b
		}
	}
	return nil
}

// waitsInVain reports whether a buffer has passed the Timeout, and all that the other partitions had by then has been applied or waits too.
func (s *Sequencer) waitsInVain(b *buffer, facts *Facts) bool {
	if facts.Now.Sub(b.lastProgress) < Timeout {
		return false
	}
	if b.ends == nil {
		b.ends = facts.Ends()
	}
	for partition, end := range b.ends {
		if !s.Holds(partition) && !facts.Reached(partition, end) {
			return false
		}
	}
	return true
}
