from tests.support import wait_for


def test_the_dashboard_has_the_names_of_a_chats_agent_and_queue_and_a_link_to_it(centre):
    (chat,), ebbtide = centre.waiting(), centre.start()
    ebbtide.conversation(chat, agent_id=centre.ana)
    answer = wait_for(lambda: (it := ebbtide.get(f"/dashboard/chat?chat={chat}"))["link"] and it, "the names")
    assert answer["names"]["agents"][centre.ana].lower().startswith("ana")
    assert list(answer["names"]["queues"]) == [it for it in [answer["chat"]["queue"]] if it]
    assert f"/{chat}" in answer["link"]
    centre.assert_nothing_is_kept_of()
