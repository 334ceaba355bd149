package dedup

import (
	"encoding/binary"

	"github.com/ingestd/ingestd/internal/change"
)

// version is what is known of a key's last event.
type version struct {
	change.Version
	// value is that of the column which orders events, in its key encoding, or nil.
	value []byte
	// deleted says that the key has no row.
	deleted bool
	// reopened says that an event with no position came last. It may have been a repeat
	// that set the row back, so the repeats that follow it must be applied again.
	reopened bool
	// replaying says that such repeats are being applied.
	replaying bool
	// raced says that the event is an insert whose LSN is below that of the delete before it.
	raced bool
	// legacy says that the version is of data format 1, which kept only the position. Its Time is then an upper bound.
	legacy bool
	// postgres is the memory of a decoded Position.
	postgres [9]byte
}

// An encoded version is a byte of these flags and the time. A byte of extras comes next if the flags say so,
// and then what it lists, in that order. The position is last: for PostgreSQL a varint and half the digest, and otherwise its bytes.
// Every row of the default rule holds one, so the usual one is short.
const (
	logMask         = 0b11
	versionSnapshot = 1 << 2
	versionExtras   = 1 << 3
	commitMask      = 0b11 << 4
	commitFirst     = 1 << 4
	commitBelowLSN  = 2 << 4 // then its value orders nothing
	commitAboveLSN  = 3 << 4 // by a varint, which comes just before the position
	versionReopen   = 1 << 6
	versionReplay   = 1 << 7
)

// The extras.
const (
	extraSource = 1 << iota // left out where it is the first that its table had
	extraDigest             // left out of a change streamed from PostgreSQL, whose LSN all but identifies it
	extraServer
	extraValue
	extraRaced
	extraHalf // the last byte of PostgreSQL's position is one
)

// AppendVersion appends a version as Message.Version holds it, which is without its source.
func AppendVersion(dst []byte, v *change.Version) []byte {
	return appendVersion(dst, &version{Version: *v}, v.Source)
}

func appendVersion(dst []byte, v *version, usualSource uint32) []byte {
	postgres := v.Log == change.PostgresLog && v.Position != nil
	lsn := v.lsn()
	extras := bit(v.Source != usualSource)*extraSource |
		bit(v.Digest != 0 && (!postgres || v.Snapshot))*extraDigest |
		bit(v.Server != 0)*extraServer |
		bit(v.value != nil)*extraValue |
		bit(v.raced)*extraRaced |
		bit(postgres && v.Position[8] != 0)*extraHalf
	flags := uint64(v.Log) |
		bit(v.Snapshot)*versionSnapshot |
		bit(extras != 0)*versionExtras |
		bit(v.reopened)*versionReopen |
		bit(v.replaying)*versionReplay
	switch {
	case v.LastCommit == 0:
	case v.LastCommit == change.FirstCommit:
		flags |= commitFirst
	case v.LastCommit <= lsn:
		flags |= commitBelowLSN
	default:
		flags |= commitAboveLSN
	}
	dst = binary.AppendUvarint(append(dst, byte(flags)), uint64(v.Time))
	if extras != 0 {
		dst = append(dst, byte(extras))
	}
	if extras&extraSource != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Source)
	}
	if extras&extraDigest != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Digest)
	}
	if extras&extraServer != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Server)
	}
	if extras&extraValue != 0 {
		dst = append(binary.AppendUvarint(dst, uint64(len(v.value))), v.value...)
	}
	if flags&commitMask == commitAboveLSN {
		dst = binary.AppendUvarint(dst, v.LastCommit-lsn)
	}
	if postgres {
		return binary.LittleEndian.AppendUint16(binary.AppendUvarint(dst, lsn), uint16(v.Digest))
	}
	return append(dst, v.Position...)
}

// decode sets v from its encoding. v then points into b and into itself. An empty b
// gives a version that has only its source.
func (v *version) decode(b []byte, usualSource uint32) {
	*v = version{}
	v.Source = usualSource
	if len(b) == 0 {
		return
	}
	flags := b[0]
	millis, width := binary.Uvarint(b[1:])
	b = b[1+width:]
	v.Log = change.LogKind(flags & logMask)
	v.Time = int64(millis)
	v.Snapshot = flags&versionSnapshot != 0
	v.reopened = flags&versionReopen != 0
	v.replaying = flags&versionReplay != 0
	if flags&versionExtras != 0 {
		b = v.decodeExtras(b[0], b[1:])
	}
	var aboveLSN uint64
	switch flags & commitMask {
	case commitFirst:
		v.LastCommit = change.FirstCommit
	case commitBelowLSN:
		v.LastCommit = 1
	case commitAboveLSN:
		aboveLSN, width = binary.Uvarint(b)
		b = b[width:]
	}
	switch {
	case len(b) == 0:
	case v.Log != change.PostgresLog:
		v.Position = b
	default:
		lsn, width := binary.Uvarint(b)
		v.Digest |= uint32(binary.LittleEndian.Uint16(b[width:]))
		binary.BigEndian.PutUint64(v.postgres[:], lsn)
		v.Position = v.postgres[:]
		if aboveLSN != 0 {
			v.LastCommit = lsn + aboveLSN
		}
	}
}

func timeOf(encoded []byte) int64 {
	millis, _ := binary.Uvarint(encoded[1:])
	return int64(millis)
}

func (v *version) decodeExtras(extras byte, b []byte) (rest []byte) {
	for i, into := range [...]*uint32{&v.Source, &v.Digest, &v.Server} {
		if extras&(1<<i) != 0 {
			*into = binary.LittleEndian.Uint32(b)
			b = b[4:]
		}
	}
	if extras&extraValue != 0 {
		length, width := binary.Uvarint(b)
		b = b[width:]
		v.value, b = b[:length], b[length:]
	}
	v.raced = extras&extraRaced != 0
	if extras&extraHalf != 0 {
		v.postgres[8] = 1
	}
	return b
}
