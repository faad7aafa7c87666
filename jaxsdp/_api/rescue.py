def rescued(plan, results):
    return results
