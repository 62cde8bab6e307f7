from kit import *
from socket import MSG_WAITALL, SHUT_RD, SHUT_RDWR, SHUT_WR

ANY = POLLIN | POLLOUT | POLLRDHUP


@case
def each_direction_ends_by_itself():
    seen = []
    for first, second in connection(), connection()[::-1]:
        first.shutdown(SHUT_WR)
        seen += [second.recv(1), ready(second, ANY), ready(first, ANY), outcome(first.send, b"x"), second.send(b"reply")]
        second.shutdown(SHUT_WR)
        seen += [read_all(first), ready(first, 0), ready(second, 0), error_of(first), error_of(second)]
    return seen


@case
def data_comes_before_a_reset():
    client, accepted = connection()
    accepted.send(b"last words"), reset(accepted)
    return ready(client, 0), client.recv(99), outcome(client.recv, 1), client.recv(1), outcome(client.send, b"x")


@case
def an_answer_arrives_although_the_question_was_not_read():
    client, accepted = connection()
    client.send(b"question"), ready(accepted, POLLIN)
    accepted.send(b"no"), accepted.close()
    return client.recv(2, MSG_WAITALL), outcome(client.recv, 1)


@case
def linger_is_inherited_and_can_be_undone():
    server = serving(NO_LINGER)
    client, _ = client_of(server), server.accept()[0].close()
    inherited = outcome(client.recv, 1)
    client, accepted = client_of(server, NO_LINGER), server.accept()[0]
    client.close()
    from_before = outcome(accepted.recv, 1)
    client, accepted = client_of(server), server.accept()[0]
    accepted.setsockopt(SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 5)), accepted.send(b"x"), accepted.close()
    return inherited, from_before, read_all(client)


@case
def a_shutdown_is_never_a_reset():
    seen = []
    for how in SHUT_WR, SHUT_RDWR:
        client, accepted = connection()
        client.setsockopt(*NO_LINGER), client.send(b"all"), client.shutdown(how)
        seen.append(read_all(accepted))
    return seen


@case
def a_shutdown_ends_cleanly_although_a_reset_follows_at_once():
    seen = set()
    for lingers in [True, False] * 10:
        client, accepted = connection()
        if lingers:
            client.send(b"unread"), ready(accepted, POLLIN)
        else:
            accepted.setsockopt(*NO_LINGER)
        accepted.send(b"answer"), accepted.shutdown(SHUT_WR), accepted.close()
        seen.add(outcome(read_all, client))
    return list(seen)


@case
def a_shutdown_ends_cleanly_although_linger_is_set_after_it():
    seen = set()
    for _ in range(20):
        client, accepted = connection()
        accepted.send(b"answer"), accepted.shutdown(SHUT_WR), reset(accepted)
        seen.add(outcome(read_all, client))
    return list(seen)


@case
def an_abortive_socket_that_has_ended_both_ways_still_delivers():
    client, accepted = connection()
    client.setsockopt(*NO_LINGER)
    sent = fill(client)
    client.shutdown(SHUT_WR), accepted.shutdown(SHUT_WR)
    return client.recv(1), len(read_all(accepted)) == sent


@case
def a_close_waits_for_a_slow_reader():
    client, accepted = connection()
    sent = fill(client)
    client.close()
    time.sleep(2.5)
    return len(read_all(accepted)) == sent


@case
def a_reset_does_not_wait_for_a_slow_reader():
    client, accepted = connection()
    # A busy machine pushes back too. Another connection shows that it has had its turn.
    while fill(client):
        other, other_accepted = connection()
        other.send(b"x"), other_accepted.recv(1)
    reset(client)
    return ready(accepted, 0), outcome(read_all, accepted)


@case
def a_reset_wakes_a_blocked_reader_and_a_blocked_writer():
    client, accepted = connection()
    reading = in_thread(client.recv, 1)
    other, other_accepted = connection()
    fill(other)
    writing = in_thread(other.sendall, bytes(64 << 20))
    other_accepted.close(), reset(accepted)
    return reading(), writing() in ("ECONNRESET", "EPIPE")


@case
def an_endless_writer_learns_of_a_close():
    client, accepted = connection()
    accepted.close()
    client.recv(1)
    while isinstance(result := outcome(client.send, bytes(1 << 16)), int):
        pass
    return result, client.recv(1)


@case
def the_end_stays_clean_for_a_writer_that_is_refused():
    seen = set()
    for _ in range(20):
        client, accepted = connection()
        accepted.send(b"goodbye"), accepted.close(), ready(client, POLLRDHUP)
        while isinstance(result := outcome(client.send, b"x"), int):
            pass
        ready(client, 0)
        seen.add((result, outcome(read_all, client)))
    return sorted(seen)


@case
def a_killed_process_ends_its_connections_cleanly():
    server = serving()

    def die():
        (client := client_of(server)).send(b"written")
        os.kill(os.getpid(), signal.SIGKILL)
        return client

    in_child(die)()
    return read_all(server.accept()[0])


@case
def shutdown_wakes_a_blocked_reader():
    client, accepted = connection()
    reading = in_thread(client.recv, 1)
    client.shutdown(SHUT_RD)
    return reading(), ready(client, ANY), client.send(b"x"), accepted.recv(1), ready(accepted, ANY)


@case
def data_for_a_socket_that_is_shut_both_ways_resets_it():
    client, accepted = connection()
    client.shutdown(SHUT_RDWR)
    return accepted.recv(1), accepted.send(b"x"), "hup" in ready(accepted, 0), outcome(accepted.send, b"x")


@case(needs="preload")
def the_first_send_after_a_reset_reports_it_without_a_signal():
    client, accepted = connection()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    reset(accepted), ready(client, 0)
    return [
        (outcome(client.send, b"x", flags), signal.SIGPIPE in signal.sigpending()) for flags in (0, socket.MSG_NOSIGNAL, 0)
    ]


@case
def a_read_that_waits_for_all_keeps_the_reset_for_the_next():
    client, accepted = connection()
    accepted.send(b"part"), reset(accepted)
    return client.recv(99, MSG_WAITALL), outcome(client.recv, 1)
