package upstream

import (
	"context"
	"fmt"
	"strings"
)

// postgresNow takes the position at which WAL is inserted, since under synchronous_commit=off a
// commit is visible before it is written.
const postgresNow = `
SELECT json_build_object(
	'position', CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END - '0/0',
	'time', floor(extract(epoch FROM clock_timestamp()) * 1000)::int8,
	'page', current_setting('wal_block_size')::int8,
	'segment', pg_size_bytes(current_setting('wal_segment_size')))`

func (db *postgres) Now(ctx context.Context) (Moment, error) {
	type row struct {
		Position, Page, Segment uint64
		Time                    int64
	}
	rows, err := queryJSON[row](ctx, db, postgresNow)
	if err != nil {
		return Moment{}, err
	}
	now := rows[0]
	return Moment{Time: now.Time, Position: lastRecordEnd(now.Position, now.Page, now.Segment)}, nil
}

// The sizes of the headers of WAL pages. The first page of a segment has the long one.
const (
	shortPageHeader = 24
	longPageHeader  = 40
)

// lastRecordEnd turns where the next record will start into where the last one ended, which is
// as far as a walsender gets. They differ by a header if that record filled its page.
func lastRecordEnd(insert, page, segment uint64) uint64 {
	switch {
	case insert%segment == longPageHeader:
		return insert - longPageHeader
	case insert%page == shortPageHeader:
		return insert - shortPageHeader
	}
	return insert
}

// postgresSlots lists the logical slots, with a moment's time as $1.
//
// WAL that no commit follows, such as that of an open transaction or of the pruning that a read
// causes, can stay unwritten for 15 seconds. A commit is written within three times
// wal_writer_delay. So once that has passed, with a second to spare, what is written has every
// commit up to the moment.
const postgresSlots = `
SELECT json_build_object(
	'name', s.slot_name, 'active', s.active, 'hidden', r.pid IS NOT NULL AND r.state IS NULL,
	'reached', greatest(s.confirmed_flush_lsn, r.sent_lsn) - '0/0',
	'written', CASE WHEN NOT pg_is_in_recovery()
		AND clock_timestamp() > to_timestamp($1::int8 / 1000.0) + 3 * current_setting('wal_writer_delay')::interval + interval '1 s'
		THEN pg_current_wal_lsn() - '0/0' END)
FROM pg_replication_slots s LEFT JOIN pg_stat_replication r ON r.pid = s.active_pid
WHERE s.slot_type = 'logical' AND s.database = current_database() AND ` + notSynced

// slot is a row of postgresSlots.
type slot struct {
	Name           string
	Active, Hidden bool
	// Written is zero while a commit may still be unwritten.
	Reached, Written uint64
}

func (db *postgres) Delivery(ctx context.Context, upTo Moment) (Delivery, error) {
	slots, err := queryJSON[slot](ctx, db, postgresSlots, argument{value: upTo.Time})
	if err != nil {
		return Delivery{}, err
	}
	return slotDelivery(slots, db.upstream.Slot, upTo.Position)
}

// slotDelivery judges the slot of a name, or all if that is empty.
func slotDelivery(slots []slot, name string, position uint64) (Delivery, error) {
	var progress uint64
	var hidden, behind []string
	known := name == ""
	for _, s := range slots {
		if name != "" && s.Name != name {
			continue
		}
		known = true
		if s.Reached >= position || s.Written != 0 && s.Reached >= s.Written {
			continue
		}
		progress += s.Reached
		switch {
		case s.Hidden:
			hidden = append(hidden, s.Name)
		case s.Active:
			behind = append(behind, fmt.Sprintf("slot %q is %d bytes behind", s.Name, position-s.Reached))
		default:
			behind = append(behind, fmt.Sprintf("slot %q is behind and has no connector", s.Name))
		}
	}
	switch {
	case !known:
		return Delivery{}, fmt.Errorf("the upstream database has no logical slot %q; set `slot` to the connector's slot.name", name)
	case hidden != nil && behind == nil:
		reason := fmt.Sprintf("the user may not see how far slot %q has been sent; grant pg_read_all_stats to it", hidden[0])
		return Delivery{State: Hidden, Reason: reason, Progress: progress}, nil
	case behind == nil:
		return Delivery{State: Sent}, nil
	case name == "":
		behind = append(behind, `slot = "NAME" in the upstream block picks the connector's own`)
	}
	return Delivery{State: Behind, Reason: strings.Join(behind, "; "), Progress: progress}, nil
}
