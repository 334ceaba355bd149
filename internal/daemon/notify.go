package daemon

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"
)

// serviceManager reports the daemon's state by the protocol of sd_notify(3). With no socket it does nothing.
type serviceManager struct {
	socket string
	log    hclog.Logger
}

func (m serviceManager) recovering() { m.notify("STATUS=Recovering") }
func (m serviceManager) stopping()   { m.notify("STOPPING=1\nSTATUS=Stopping") }

// ready ends the start, or a reload with its error. The error's text stays out, since any user can read the status.
func (m serviceManager) ready(refused error) {
	if refused != nil {
		m.notify("READY=1\nSTATUS=Running on the old configuration; the log says why the new one was refused")
	} else {
		m.notify("READY=1\nSTATUS=Running")
	}
}

func (m serviceManager) reloading() {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it fails only for a clock that does not exist
	m.notify(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d\nSTATUS=Reloading", now.Nano()/1000))
}

func (m serviceManager) notify(state string) {
	if m.socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", m.socket)
	if err == nil {
		err = conn.SetDeadline(time.Now().Add(5 * time.Second))
		if err == nil {
			_, err = conn.Write([]byte(state))
		}
		err = errors.Join(err, conn.Close())
	}
	if err != nil {
		m.log.Warn("the service manager cannot be told the daemon's state", "event", "notify_failed", "error", inline(err))
	}
}
