// As echo-self.c, for -buildmode=c-shared.
package main

import "C"
import "syscall"

//export echo_self
func echo_self() C.int {
	listener, _ := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	client, _ := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	syscall.Bind(listener, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}})
	syscall.Listen(listener, 1)
	address, _ := syscall.Getsockname(listener)
	if syscall.Connect(client, address) != nil {
		return 1
	}
	syscall.Write(client, []byte("echoed\n"))
	accepted, _, _ := syscall.Accept(listener)
	line := make([]byte, 16)
	count, _ := syscall.Read(accepted, line)
	syscall.Write(1, line[:count])
	return 0
}

func main() {}
